//! The input is one message of MongoDB's wire protocol, taken whole whatever length it states.

use nudra::operator::mongo::wire::{self, MESSAGE_BYTES_MAX, Request};

/// A command that is accepted is JSON. Sent back as a reply, it makes a message of the length that
/// it states, and that names the request.
pub fn mongo_messages(input: &[u8]) {
    let Ok(Some(length)) = wire::length(input) else {
        return;
    };
    assert!((16..=MESSAGE_BYTES_MAX).contains(&length));
    let Ok(request) = Request::parse(input) else {
        return;
    };
    let reply = match &request.command {
        Ok(command) => command.clone(),
        Err(error) => error.reply(),
    };
    let parsed = reply.parse::<serde_json::Value>();
    assert!(parsed.is_ok_and(|reply| reply.is_object()), "{reply}");
    let mut message = Vec::new();
    request.answer(&reply, &mut message);
    assert_eq!(wire::length(&message), Ok(Some(message.len())));
    assert_eq!(message[8..12], input[4..8]);
}
