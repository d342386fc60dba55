//! The documents of Open5GS's WebUI, each under `OPEN5GS_WEB_UI | collection | _id`.
//!
//! They all lie on one shard, so that one commit can keep an index unique. They are sealed, since
//! the WebUI's profiles hold keys.

use serde_json::Value as Tree;

use super::{DOCUMENT_BYTES_MAX, extended};
use crate::base::data::{Commit, Key, KeyParts, Space, Value};
use crate::base::message::uri::{decode_segment, encode_segment};

/// The WebUI's collections. These numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WebUi {
    Accounts = 1,
    Profiles = 2,
    Sessions = 3,
}

impl WebUi {
    pub const ALL: [Self; 3] = [Self::Accounts, Self::Profiles, Self::Sessions];

    pub fn name(self) -> &'static str {
        match self {
            Self::Accounts => "accounts",
            Self::Profiles => "profiles",
            Self::Sessions => "sessions",
        }
    }

    pub fn prefix(self) -> Key {
        Key::new(Space::OPEN5GS_WEB_UI).byte(self as u8)
    }
}

#[derive(Clone, Debug)]
pub struct WebUiEntry {
    pub collection: WebUi,
    /// The text of its `_id`.
    pub id: String,
}

impl WebUiEntry {
    pub fn new(collection: WebUi, id: &str) -> Self {
        let id = id.into();
        Self { collection, id }
    }

    /// The entry that `export` and `import` know by this path.
    pub fn at(path: &str) -> Option<Self> {
        let (name, id) = path.strip_prefix("/open5gs/")?.split_once('/')?;
        let collection = WebUi::ALL.into_iter().find(|known| known.name() == name)?;
        Some(Self::new(collection, &decode_segment(id)))
    }

    pub fn path(&self) -> String {
        format!(
            "/open5gs/{}/{}",
            self.collection.name(),
            encode_segment(&self.id)
        )
    }

    pub fn of_key(key: &[u8]) -> Option<Self> {
        let mut parts = KeyParts(key.get(1..)?);
        let code = parts.byte()?;
        let collection = WebUi::ALL.into_iter().find(|known| *known as u8 == code)?;
        Some(Self::new(collection, &parts.text()?))
    }

    pub fn key(&self) -> Key {
        self.collection.prefix().text(&self.id)
    }

    /// Gives the body of an imported line as it is stored.
    pub fn check(&self, mut body: Tree) -> Result<Tree, String> {
        extended::respell(&mut body)?;
        if body.get("_id").map(Tree::to_string).as_ref() != Some(&self.id) {
            return Err("the body's _id is not the path's".into());
        }
        match Key::holds_whole(&self.id) && body.to_string().len() <= DOCUMENT_BYTES_MAX {
            true => Ok(body),
            false => Err("the document or its _id is too large".into()),
        }
    }

    pub fn put(&self, commit: &mut Commit<'_, '_>, text: &str) {
        let key = self.key();
        let stored = Value::new(commit.now(), text.as_bytes()).encode_secret(commit.data, &key);
        commit.put(&key, &stored);
    }
}
