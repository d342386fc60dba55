//! Decrypts keys that a vendor delivers under a transport key.
//!
//! 3GPP defines none of this. Vendors encrypt each 16-byte value alone and without padding, so a
//! wrong key or cipher cannot be told from the right one.

use aes::cipher::{Array, BlockCipherDecrypt, BlockModeDecrypt, InnerIvInit, KeyInit};
use aes::{Aes128, Aes192, Aes256};
use clap::ValueEnum;
use des::{TdesEde2, TdesEde3};

use crate::operator::provisioning::credentials::Secret;

#[derive(Clone, Copy, ValueEnum)]
pub enum Cipher {
    AesEcb,
    AesCbc,
    #[value(name = "3des-ecb")]
    TripleDesEcb,
    #[value(name = "3des-cbc")]
    TripleDesCbc,
}

impl Cipher {
    pub fn name(self) -> String {
        let value = self.to_possible_value().expect("no variant is skipped");
        value.get_name().to_owned()
    }
}

#[derive(Clone)]
pub struct Transport {
    pub cipher: Cipher,
    pub key: Vec<u8>,
    /// CBC has one, and ECB has none.
    pub iv: Option<Vec<u8>>,
    decrypt: fn(&Self, &mut [u8]),
}

impl Transport {
    /// The key and the IV are in hex. An error repeats neither.
    pub fn new(cipher: Cipher, key: &str, iv: Option<&str>) -> Result<Self, String> {
        let name = cipher.name();
        let is_aes = matches!(cipher, Cipher::AesEcb | Cipher::AesCbc);
        let key = bytes_of(key).ok_or("the transport key must be pairs of hex digits")?;
        let decrypt = match (is_aes, key.len()) {
            (true, 16) => decrypt::<Aes128>,
            (true, 24) => decrypt::<Aes192>,
            (true, 32) => decrypt::<Aes256>,
            (false, 16) => decrypt::<TdesEde2>,
            (false, 24) => decrypt::<TdesEde3>,
            (_, length) => {
                let needed = if is_aes { "32, 48 or 64" } else { "32 or 48" };
                return Err(format!(
                    "the transport key has {} hex digits, but {name} needs {needed}",
                    2 * length
                ));
            }
        };
        let block_bytes = if is_aes { 16 } else { 8 };
        let iv = match (matches!(cipher, Cipher::AesCbc | Cipher::TripleDesCbc), iv) {
            (false, None) => None,
            (false, Some(_)) => return Err(format!("{name} takes no IV")),
            (true, None) => Some(vec![0; block_bytes]),
            (true, Some(iv)) => match bytes_of(iv) {
                Some(iv) if iv.len() == block_bytes => Some(iv),
                _ => {
                    return Err(format!(
                        "{name} needs an IV of {} hex digits",
                        2 * block_bytes
                    ));
                }
            },
        };
        Ok(Self {
            cipher,
            key,
            iv,
            decrypt,
        })
    }

    pub fn decrypt(&self, mut secret: Secret) -> Secret {
        (self.decrypt)(self, &mut secret.0);
        secret
    }
}

fn decrypt<C: BlockCipherDecrypt + KeyInit>(transport: &Transport, bytes: &mut [u8]) {
    let cipher = C::new_from_slice(&transport.key).expect("the key's length chose the cipher");
    let (blocks, _) = Array::slice_as_chunks_mut(bytes);
    match &transport.iv {
        Some(iv) => cbc::Decryptor::inner_iv_slice_init(cipher, iv)
            .expect("the IV is one block")
            .decrypt_blocks(blocks),
        None => cipher.decrypt_blocks(blocks),
    }
}

fn bytes_of(text: &str) -> Option<Vec<u8>> {
    let digits = text
        .to_lowercase()
        .replace(|c: char| c.is_whitespace() || c == ':', "");
    hex::decode(digits.strip_prefix("0x").unwrap_or(&digits)).ok()
}
