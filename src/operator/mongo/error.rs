//! Errors as MongoDB reports them.

use nudra_storage::{ReadError, WriteError};

use crate::base::data::DataError;
use crate::base::json::Object;
use crate::base::message::{Problem, hide_secrets};
use crate::operator::open5gs::DOCUMENT_BYTES_MAX;

/// An error may name what a client sent, which may be of any length.
const MESSAGE_BYTES_MAX: usize = 512;

/// The names and numbers are MongoDB's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Code {
    InternalError = 1,
    BadValue = 2,
    FailedToParse = 9,
    TypeMismatch = 14,
    InvalidBSON = 22,
    PathNotViable = 28,
    ConflictingUpdateOperators = 40,
    CursorNotFound = 43,
    CommandNotFound = 59,
    ImmutableField = 66,
    CannotCreateIndex = 67,
    InvalidNamespace = 73,
    CommandNotSupported = 115,
    DocumentValidationFailure = 121,
    TemporarilyUnavailable = 365,
    BSONObjectTooLarge = 10334,
    DuplicateKey = 11000,
    Location40573 = 40573,
}

#[derive(Clone, Debug)]
pub struct Error {
    pub code: Code,
    pub message: String,
    /// Of a duplicate: the indexed member's name and the text of its value.
    duplicate: Option<(&'static str, String)>,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Code {
    pub fn because(self, message: impl AsRef<str>) -> Error {
        let mut message = hide_secrets(message.as_ref());
        message.truncate(message.floor_char_boundary(MESSAGE_BYTES_MAX));
        Error {
            code: self,
            message,
            duplicate: None,
        }
    }

    /// For what MongoDB can do, and nudra does not.
    pub fn unsupported(self, what: impl std::fmt::Display) -> Error {
        self.because(format!(
            "{what} is not supported: nudra serves only what Open5GS asks of MongoDB"
        ))
    }
}

impl Error {
    pub fn too_large() -> Self {
        let cause = format!("a document is larger than {DOCUMENT_BYTES_MAX} bytes as JSON");
        Code::BSONObjectTooLarge.because(cause)
    }

    pub fn duplicate(collection: &str, member: &'static str, value: &str) -> Self {
        let suffix = if member == "_id" { "_" } else { "_1" };
        let message = format!(
            "E11000 duplicate key error collection: {collection} index: {member}{suffix} dup key: \
             {{ {member}: {value} }}"
        );
        Self {
            duplicate: Some((member, value.into())),
            ..Code::DuplicateKey.because(message)
        }
    }

    /// Adds the members that a failed command and a failed write have in common.
    pub fn describe(&self, reply: &mut Object) {
        reply.raw("code", &(self.code as i32).to_string());
        reply.string("errmsg", &self.message);
        if let Some((member, value)) = &self.duplicate {
            reply.raw("keyPattern", &format!(r#"{{"{member}":1}}"#));
            reply.raw("keyValue", &format!(r#"{{"{member}":{value}}}"#));
        }
    }

    pub fn reply(&self) -> String {
        let mut reply = Object::new();
        reply.raw("ok", r#"{"$numberDouble":"0.0"}"#);
        self.describe(&mut reply);
        reply.string("codeName", &format!("{:?}", self.code));
        reply.finish()
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        let code = match problem.status() {
            400..500 => Code::DocumentValidationFailure,
            503 => Code::TemporarilyUnavailable,
            _ => Code::InternalError,
        };
        code.because(problem.to_string())
    }
}

impl From<DataError> for Error {
    fn from(error: DataError) -> Self {
        Problem::from(error).into()
    }
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        Problem::from(error).into()
    }
}

impl From<WriteError> for Error {
    fn from(error: WriteError) -> Self {
        Problem::from(error).into()
    }
}
