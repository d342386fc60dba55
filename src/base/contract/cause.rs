//! Why a request is refused. This is the one place that gives each cause its HTTP status.

macro_rules! causes {
    ($($variant:ident = $status:literal, $name:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Cause { $($variant,)* }

        impl Cause {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            /// The `cause` of a ProblemDetails, or empty if it has none.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

causes! {
    // TS 29.500 §5.2.7.2, for every API.
    InvalidApi = 400, "INVALID_API";
    InvalidMsgFormat = 400, "INVALID_MSG_FORMAT";
    InvalidQueryParam = 400, "INVALID_QUERY_PARAM";
    MandatoryQueryParamIncorrect = 400, "MANDATORY_QUERY_PARAM_INCORRECT";
    OptionalQueryParamIncorrect = 400, "OPTIONAL_QUERY_PARAM_INCORRECT";
    MandatoryQueryParamMissing = 400, "MANDATORY_QUERY_PARAM_MISSING";
    MandatoryIeIncorrect = 400, "MANDATORY_IE_INCORRECT";
    OptionalIeIncorrect = 400, "OPTIONAL_IE_INCORRECT";
    MandatoryIeMissing = 400, "MANDATORY_IE_MISSING";
    ModificationNotAllowed = 403, "MODIFICATION_NOT_ALLOWED";
    SubscriptionNotFound = 404, "SUBSCRIPTION_NOT_FOUND";
    ResourceUriStructureNotFound = 404, "RESOURCE_URI_STRUCTURE_NOT_FOUND";
    MaxJsonSizeExceeded = 413, "MAX_JSON_SIZE_EXCEEDED";
    InsufficientResources = 500, "INSUFFICIENT_RESOURCES";
    SystemFailure = 500, "SYSTEM_FAILURE";
    NfCongestion = 503, "NF_CONGESTION";
    TimedOutRequest = 504, "TIMED_OUT_REQUEST";

    // Nudr: TS 29.504 §6.1.6 and TS 29.519.
    NfTypeNotAllowed = 403, "NF_TYPE_NOT_ALLOWED";
    UpdateNotAllowed = 403, "UPDATE_NOT_ALLOWED";
    UserNotFound = 404, "USER_NOT_FOUND";
    DataNotFound = 404, "DATA_NOT_FOUND";
    PlmnNotFound = 404, "PLMN_NOT_FOUND";
    GroupIdentifierNotFound = 404, "GROUP_IDENTIFIER_NOT_FOUND";
    IncorrectConditionalGetRequest = 412, "INCORRECT_CONDITIONAL_GET_REQUEST";
    UnprocessableRequest = 422, "UNPROCESSABLE_REQUEST";
    UnsupportedMonitoredUri = 501, "UNSUPPORTED_MONITORED_URI";

    // Nudsf: TS 29.598.
    TtlValueNotAllowed = 403, "TTL_VALUE_NOT_ALLOWED";
    ExpiresValueNotAllowed = 403, "EXPIRES_VALUE_NOT_ALLOWED";
    SubscriptionExists = 403, "SUBSCRIPTION_EXISTS";
    SchemaInUse = 403, "SCHEMA_IN_USE";
    RealmNotFound = 404, "REALM_NOT_FOUND";
    StorageNotFound = 404, "STORAGE_NOT_FOUND";
    RecordNotFound = 404, "RECORD_NOT_FOUND";
    BlockNotFound = 404, "BLOCK_NOT_FOUND";
    TimerNotFound = 404, "TIMER_NOT_FOUND";
    SchemaNotFound = 404, "SCHEMA_NOT_FOUND";
    DatabaseInconsistencyPutRequest = 409, "DATABASE_INCONSISTENCY_PUT_REQUEST";
    DatabaseInconsistency = 500, "DATABASE_INCONSISTENCY";
    TooManyWatchers = 403, "INSUFFICIENT_RESOURCES";

    // nudra's own names for what HTTP and OAuth2 refuse.
    TokenMissing = 401, "TOKEN_MISSING";
    TokenInvalid = 401, "TOKEN_INVALID";
    InsufficientScope = 403, "INSUFFICIENT_SCOPE";
    MethodNotAllowed = 405, "METHOD_NOT_ALLOWED";
    PayloadTooLarge = 413, "PAYLOAD_TOO_LARGE";
    UriTooLong = 414, "URI_TOO_LONG";
    UnsupportedMediaType = 415, "UNSUPPORTED_MEDIA_TYPE";
    RequestHeaderFieldsTooLarge = 431, "REQUEST_HEADER_FIELDS_TOO_LARGE";
    NotImplemented = 501, "NOT_IMPLEMENTED";

    // nudra's own name, since TS 29.504 has none for it.
    SubscriberSuspended = 403, "SUBSCRIBER_SUSPENDED";

    // The admin listener sends these without a name.
    Unauthorized = 401, "";
    Forbidden = 403, "";
    Conflict = 409, "";
    Unavailable = 503, "";
}
