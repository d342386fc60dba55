//! What must hold of each parser. A check takes any bytes, and panics only on a fault of nudra's.

mod frames;
mod hpack;
mod import_files;
mod mongo_messages;
mod multipart;
mod patches;
mod uris;

use std::sync::LazyLock;

use nudra::base::node::Node;
use nudra::base::settings::Settings;
use nudra::operator::backup::{self, Purpose};
use nudra::operator::provisioning::generated;
use nudra_storage::{Options, ShardOwner};

pub use frames::frames;
pub use hpack::hpack;
pub use import_files::import_files;
pub use mongo_messages::mongo_messages;
pub use multipart::multipart;
pub use patches::patches;
pub use uris::uris;

const DEPTH_MAX: usize = 64;

pub fn log_records(input: &[u8]) {
    nudra_storage::fuzzing::log_record(input);
    nudra_storage::fuzzing::backup_file(input);
}

/// A node with one subscriber. It lives as long as the process, so its files lie in `target`.
fn node() -> &'static Node {
    static NODE: LazyLock<&Node> = LazyLock::new(|| {
        let parent = option_env!("CARGO_TARGET_TMPDIR")
            .unwrap_or(concat!(env!("CARGO_MANIFEST_DIR"), "/target"));
        std::fs::create_dir_all(parent).unwrap();
        let directory = tempfile::tempdir_in(parent).unwrap().keep();
        let (data, owners) =
            backup::open(&directory, Options::default(), None, Purpose::Write).unwrap();
        std::mem::forget(Vec::from_iter(owners.into_iter().map(ShardOwner::spawn)));
        let node = Node::start(data, Settings::default()).unwrap();
        generated::demonstrate(node, 1, || false).unwrap();
        node
    });
    &NODE
}

/// The first line, and what follows it.
fn split_line(input: &[u8]) -> (&[u8], &[u8]) {
    match input.iter().position(|&byte| byte == b'\n') {
        Some(end) => (&input[..end], &input[end + 1..]),
        None => (input, &[]),
    }
}

#[track_caller]
fn assert_normalized(text: &str, depth_max: usize) {
    let again = nudra::base::json::normalize(text.as_bytes(), depth_max);
    assert_eq!(again.as_deref(), Ok(text));
}
