//! Chooses a document's slots. These rules are no part of the stored format, and may change.

use std::ops::Range;

use smallvec::SmallVec;

use super::{LOWER_HEX, MARKERS_END, SECRET, UPPER_HEX, VERBATIM};
use crate::base::json::Json;

/// A shape's text. That of a registration stays off the heap.
pub type Text = SmallVec<[u8; 512]>;

/// A string with this many digits, or this many numbers, is taken for an identity, a time or an
/// address. One with fewer, such as a bit rate or a slice, belongs to a plan.
const VARYING_DIGITS_MIN: usize = 7;
const VARYING_NUMBERS_MIN: usize = 4;
/// A group of a UUID or of an IPv6 address may happen to have only letters.
const HEX_WORD_LETTERS_MIN: usize = 4;
const NETWORK_FUNCTION_NAME_ENDS: [&[u8]; 3] = [b"InstanceId", b"SetId", b"servingNetworkName"];

/// TS 29.505 §5.4.2.2 and §5.4.2.23.
const HARMLESS_MEMBERS: [&str; 12] = [
    "authenticationMethod",
    "authenticationManagementField",
    "algorithmId",
    "vectorGenerationInHss",
    "hssGroupId",
    "n5gcAuthMethod",
    "rgAuthenticationInd",
    "supi",
    "akmaAllowed",
    "routingId",
    "nswoAllowed",
    "5gKeyHierarSupp",
];
const HARMLESS_SEQUENCE_NUMBER_MEMBERS: [&str; 5] =
    ["sqn", "sqnScheme", "lastIndexes", "indLength", "difSign"];
/// Only the values of these are secret. Of an unknown member, the name is too.
const KEY_MEMBERS: [&str; 4] = [
    "encPermanentKey",
    "encOpcKey",
    "encTopcKey",
    "protectionParameterId",
];

/// The shape of a document that holds no key, in which the names of network functions stay.
/// `None` if it has a byte that could be taken for a marker.
pub fn mark_document(document: &[u8]) -> Option<Text> {
    let mut text = unmarked(document)?;
    mark_strings(&mut text, |name| !names_network_function(name));
    Some(text)
}

/// Widens a shape to that of any network function, and tells whether that changed it.
pub fn mark_network_functions(text: &mut [u8]) -> bool {
    mark_strings(text, names_network_function)
}

/// The shape of an authentication subscription.
pub fn mark_authentication(document: &[u8]) -> Option<Text> {
    let mut text = unmarked(document)?;
    let json = Some(Json::new(str::from_utf8(document).ok()?)).filter(|json| json.is_object())?;
    mark_secrets(document, json, &HARMLESS_MEMBERS, &mut text);
    mark_strings(&mut text, |_| true);
    Some(text)
}

fn unmarked(document: &[u8]) -> Option<Text> {
    let lowest = document
        .iter()
        .fold(u8::MAX, |lowest, &byte| lowest.min(byte));
    (lowest >= MARKERS_END).then(|| Text::from_slice(document))
}

fn names_network_function(name: &[u8]) -> bool {
    NETWORK_FUNCTION_NAME_ENDS
        .iter()
        .any(|end| name.ends_with(end))
}

fn mark_secrets(document: &[u8], object: Json<'_>, harmless: &[&str], text: &mut [u8]) {
    let place_of = |part: Json<'_>| {
        let start = part.text().as_ptr().addr() - document.as_ptr().addr();
        start..start + part.text().len()
    };
    // A member starts after the brace or the comma.
    let mut member_start = place_of(object).start + 1;
    for (name, value) in object.members() {
        let place = place_of(value);
        let member = std::mem::replace(&mut member_start, place.end + 1)..place.end;
        if name == "sequenceNumber" && value.is_object() && harmless == HARMLESS_MEMBERS {
            mark_secrets(document, value, &HARMLESS_SEQUENCE_NUMBER_MEMBERS, text);
        } else if KEY_MEMBERS.contains(&&*name) {
            mark_key(&mut text[place]);
        } else if !harmless.contains(&&*name) {
            text[member].fill(SECRET | VERBATIM);
        }
    }
}

fn mark_key(value: &mut [u8]) {
    if let [b'"', digits @ .., b'"'] = value {
        let (len, marker) = hex_run(digits);
        if len == digits.len() {
            return digits.fill(SECRET | marker);
        }
    }
    value.fill(SECRET | VERBATIM);
}

/// Marks what varies in each stretch between two quotes, if `is_wanted` holds for the name before
/// it. Escaped quotes only cut a string into more stretches. Tells whether anything was marked.
fn mark_strings(text: &mut [u8], is_wanted: impl Fn(&[u8]) -> bool) -> bool {
    let mut is_changed = false;
    let mut next = 0;
    // Few stretches have a digit, and the others are passed over at the speed of this search.
    while let Some(found) = text[next..].iter().position(|&byte| may_vary(byte)) {
        let found = next + found;
        let start = text[..found]
            .iter()
            .rposition(|&byte| byte == b'"')
            .map_or(0, |quote| quote + 1);
        next = text[found..]
            .iter()
            .position(|&byte| byte == b'"')
            .map_or(text.len(), |len| found + len);
        if next - start >= VARYING_DIGITS_MIN.min(2 * VARYING_NUMBERS_MIN - 1)
            && is_wanted(text[..start].strip_suffix(br#"":""#).unwrap_or_default())
        {
            is_changed |= mark_stretch(&mut text[start..next]);
        }
    }
    is_changed
}

fn may_vary(byte: u8) -> bool {
    byte.is_ascii_digit() || is_in_name_of_person(byte)
}

/// A NAI or an external id, as it is or percent-encoded, identifies a person by its letters.
fn is_in_name_of_person(byte: u8) -> bool {
    byte == b'@' || byte == b'%'
}

fn mark_stretch(stretch: &mut [u8]) -> bool {
    if stretch.iter().any(|&byte| is_in_name_of_person(byte)) {
        let unmarked = stretch.iter_mut().filter(|byte| **byte >= MARKERS_END);
        unmarked.for_each(|byte| *byte = VERBATIM);
        return true;
    }
    let mut numbers = SmallVec::<[(Range<usize>, u8); 16]>::new();
    let mut start = 0;
    while start < stretch.len() {
        let (len, marker) = hex_run(&stretch[start..]);
        let run = start..start + len;
        start += len.max(1);
        if len > 0 && is_number(stretch, &run) {
            numbers.push((run, marker));
        }
    }
    let digits: usize = numbers.iter().map(|(run, _)| run.len()).sum();
    let varies = digits >= VARYING_DIGITS_MIN || numbers.len() >= VARYING_NUMBERS_MIN;
    if varies {
        for (run, marker) in numbers {
            stretch[run].fill(marker);
        }
    }
    varies
}

/// Whether a run of hex digits is more than some letters of a word.
fn is_number(stretch: &[u8], run: &Range<usize>) -> bool {
    let mut neighbours = stretch[..run.start]
        .last()
        .into_iter()
        .chain(stretch.get(run.end));
    stretch[run.clone()].iter().any(u8::is_ascii_digit)
        || run.len() >= HEX_WORD_LETTERS_MIN && !neighbours.any(u8::is_ascii_alphabetic)
}

/// How many hex digits of one case `text` starts with, and the marker of that case.
fn hex_run(text: &[u8]) -> (usize, u8) {
    let mut case = None;
    let is_in_run = |byte: &&u8| match byte {
        b'0'..=b'9' => true,
        b'a'..=b'f' => *case.get_or_insert(LOWER_HEX) == LOWER_HEX,
        b'A'..=b'F' => *case.get_or_insert(UPPER_HEX) == UPPER_HEX,
        _ => false,
    };
    let len = text.iter().take_while(is_in_run).count();
    (len, case.unwrap_or(LOWER_HEX))
}
