//! The input is a series of header blocks, each after a byte for its length.

use nudra_net::Header;
use nudra_net::hpack::{Decoder, Encoder};

use crate::OtherDecoder;

/// Another decoder reads the same from whatever ours accepts, and from whatever ours encodes.
pub fn hpack(mut input: &[u8]) {
    let mut ours = Decoder::default();
    let mut theirs = OtherDecoder::new();
    let mut encoder = Encoder::default();
    let mut client = OtherDecoder::new();
    while let Some((&len, rest)) = input.split_first() {
        let block;
        (block, input) = rest.split_at(rest.len().min(len.into()));
        let mut fields = Vec::new();
        let decoded = ours.decode(block, |field| {
            fields.push((field.name.to_vec(), field.value.to_vec()));
        });
        if decoded.is_err() {
            return;
        }
        match theirs.decode(block) {
            Ok(expected) => assert_eq!(fields, expected),
            // It refuses two things that RFC 7541 allows: a block that ends with a size update,
            // and integers padded beyond five bytes.
            Err(error) if fields.is_empty() || format!("{error:?}").contains("TooManyOctets") => {
                return;
            }
            Err(error) => panic!("only we accept this block: {error:?}"),
        }

        if len % 8 == 0 {
            encoder.set_table_limit(usize::from(len) * 8);
        }
        fields.retain(|(name, _)| name.is_ascii());
        let mut encoded = Vec::new();
        encoder.status(200, &mut encoded);
        for (name, value) in &fields {
            let name = str::from_utf8(name).unwrap();
            let stable = value.len() % 2 == 0;
            encoder.header(
                Header {
                    name,
                    value,
                    stable,
                },
                &mut encoded,
            );
        }
        assert_eq!(client.decode(&encoded).unwrap()[1..], fields);
    }
}
