//! A valid document as a short cut to checking others. A UDM's registrations differ only in some
//! strings, such as the UE and the time, so only those are checked, and nothing is parsed.

use std::ops::Range;

use simd_json::Node;

use super::schema::Rules;
use super::{Schema, validate};
use crate::base::json::{Json, Tape};

pub struct Precedent {
    text: Box<[u8]>,
    /// The strings whose own rules alone decide whether another may take their place, in order.
    free_strings: Vec<(Range<usize>, Option<Schema>)>,
}

impl Precedent {
    /// `text` must be normalized, and fit `schema`.
    pub fn new(schema: Schema, text: &str) -> Self {
        let mut precedent = Self {
            text: text.as_bytes().into(),
            free_strings: Vec::new(),
        };
        precedent.find_free_strings(text, Json::new(text), Some(schema));
        precedent
    }

    /// `schema` is `None` where anything is allowed.
    fn find_free_strings(&mut self, text: &str, value: Json<'_>, schema: Option<Schema>) {
        if let [b'"', inner @ .., b'"'] = value.text().as_bytes() {
            let start = inner.as_ptr().addr() - text.as_ptr().addr();
            return self.free_strings.push((start..start + inner.len(), schema));
        }
        let rules = schema.map(Schema::rules);
        // These keywords judge a container as a whole.
        let is_whole = |rules: &Rules| rules.is_composed || rules.unique_items;
        if rules.is_some_and(is_whole) {
            return;
        }
        for item in value.items() {
            self.find_free_strings(text, item, rules.and_then(|rules| rules.items));
        }
        for (name, member) in value.members() {
            let schema = rules.and_then(|rules| {
                let property = rules.property(&name);
                property.map_or(rules.map_values, |property| Some(property.schema))
            });
            self.find_free_strings(text, member, schema);
        }
    }

    /// The text of `document`, if that is sure to be normalized and valid. `None` says nothing.
    pub fn admit<'d>(&self, document: &'d [u8]) -> Option<&'d str> {
        let text = simdutf8::basic::from_utf8(document).ok()?;
        if document.len() != self.text.len() {
            return None;
        }
        let mut checked = 0;
        for (place, schema) in &self.free_strings {
            checked += shared_bytes(
                &document[checked..],
                &self.text[checked..],
                place.end - checked,
            );
            if checked < place.start {
                return None;
            }
            if checked < place.end {
                is_valid_string(text.get(place.clone())?, *schema).then_some(())?;
                checked = place.end;
            }
        }
        (document[checked..] == self.text[checked..]).then_some(text)
    }
}

/// How many of their first `bytes_max` bytes two texts share.
fn shared_bytes(left: &[u8], right: &[u8], bytes_max: usize) -> usize {
    const WORD_BYTES: usize = 8;
    let [left, right] = [&left[..bytes_max], &right[..bytes_max]];
    let words = left
        .as_chunks::<WORD_BYTES>()
        .0
        .iter()
        .zip(right.as_chunks().0);
    let start = WORD_BYTES * words.take_while(|(left, right)| left == right).count();
    let rest = left[start..].iter().zip(&right[start..]);
    start + rest.take_while(|(left, right)| left == right).count()
}

fn is_valid_string(string: &str, schema: Option<Schema>) -> bool {
    let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    let fits = |schema| validate::value(schema, Tape::new(&[Node::String(string)])).is_ok();
    !string
        .bytes()
        .fold(false, |any, byte| any | is_special(byte))
        && schema.is_none_or(fits)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::contract::contract;

    #[test]
    fn whatever_a_precedent_admits_passes_the_full_check_unchanged() {
        let documents = [
            (
                "SmfRegistration",
                r#"{"smfInstanceId":"6ba7b810-9dad-41d1-80b4-00c04fd430c8","pduSessionId":1,"singleNssai":{"sst":1,"sd":"00000a"},"plmnId":{"mcc":"001","mnc":"01"},"pgwIpAddr":{"ipv4Addr":"10.0.0.1"},"registrationTime":"2026-01-01T00:00:00Z","own":["a\"ü",{"b":""}]}"#,
            ),
            (
                "AccessAndMobilitySubscriptionData",
                r#"{"gpsis":["msisdn-15550100"],"ratRestrictions":["a","b"],"forbiddenAreas":[{"tacs":["00000a"]}]}"#,
            ),
        ];
        for (name, text) in documents {
            let schema = contract().schema(name).unwrap();
            let precedent = Precedent::new(schema, &schema.check(text.as_bytes(), 64).unwrap());
            assert_eq!(precedent.admit(text.as_bytes()), Some(text));
            let mut admitted = 0;
            for (place, byte) in
                (0..text.len()).flat_map(|place| (0..=255).map(move |byte| (place, byte)))
            {
                let mut other = text.as_bytes().to_vec();
                other[place] = byte;
                if let Some(other) = precedent.admit(&other).filter(|other| *other != text) {
                    assert_eq!(
                        schema.check(other.as_bytes(), 64).ok().as_deref(),
                        Some(other)
                    );
                    admitted += 1;
                }
            }
            assert!(admitted > 500, "{name}: {admitted}");
        }
    }
}
