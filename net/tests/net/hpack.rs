//! The HPACK decoder against bad input and against other implementations' output.

use std::path::Path;

use nudra_net::hpack::{DecodeError, Decoder};
use serde_json::{Value, json};

fn decode(decoder: &mut Decoder, wire: &str) -> Result<Vec<Value>, DecodeError> {
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    let mut fields = Vec::new();
    decoder.decode(&hex::decode(wire).unwrap(), |field| {
        fields.push(json!({ text(field.name): text(field.value) }))
    })?;
    Ok(fields)
}

#[test]
fn bad_blocks_name_their_fault() {
    for (wire, error) in [
        ("80", DecodeError::UnknownIndex),
        ("be", DecodeError::UnknownIndex),
        ("ff", DecodeError::Truncated),
        ("040561", DecodeError::Truncated),
        ("ffffffffff7f", DecodeError::IntegerOverflow),
        ("3fe21f", DecodeError::TableSize),
        ("8220", DecodeError::TableSize),
        // "0" padded with zeros, then with a whole byte; then EOS itself.
        ("048100", DecodeError::Huffman),
        ("048207ff", DecodeError::Huffman),
        ("0484ffffffff", DecodeError::Huffman),
    ] {
        assert_eq!(decode(&mut Decoder::default(), wire), Err(error), "{wire}");
    }
}

#[test]
fn entry_may_borrow_the_name_of_the_one_it_evicts() {
    let mut decoder = Decoder::default();
    // A table of 40 bytes holds one entry: a=1, and then a=2 in its place.
    assert_eq!(
        decode(&mut decoder, "3f0940016101317e0132be").unwrap(),
        [json!({"a": "1"}), json!({"a": "2"}), json!({"a": "2"})]
    );
    assert_eq!(decode(&mut decoder, "bf"), Err(DecodeError::UnknownIndex));
}

#[test]
fn repeated_and_changing_tokens_decode_as_other_values_do() {
    let mut decoder = Decoder::default();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        // "", "0", "1", "00", "01", and two with bad padding.
        let coded = ["80", "8107", "810f", "82003f", "82007f", "8100", "8207ff"][rng.usize(..7)];
        let token = decode(&mut decoder, &format!("1f08{coded}"));
        let cookie = decode(&mut Decoder::default(), &format!("1f11{coded}"));
        assert_eq!(
            token.map(|fields| fields[0]["authorization"].clone()),
            cookie.map(|fields| fields[0]["cookie"].clone())
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn recorded_stories_decode() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/vectors/hpack");
    let mut blocks = 0;
    for path in directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path
            .extension()
            .is_some_and(|extension| extension == "json")
        {
            let story: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
            let mut decoder = Decoder::default();
            for case in story["cases"].as_array().unwrap() {
                let fields = decode(&mut decoder, case["wire"].as_str().unwrap()).unwrap();
                assert_eq!(Value::from(fields), case["headers"], "{}", path.display());
                blocks += 1;
            }
        }
    }
    assert!(blocks > 0);
}
