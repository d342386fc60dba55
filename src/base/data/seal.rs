//! Seals values at rest with XChaCha20-Poly1305.
//!
//! A sealed body is `key fingerprint (4) | nonce (24) | ciphertext | tag (16)`. Every SQN step
//! seals anew, and only a nonce this long may be drawn at random that often under one key.

use std::path::{Path, PathBuf};

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};

use super::DataError;

const KEY_BYTES: usize = 32;
const FINGERPRINT_BYTES: usize = 4;
const NONCE_BYTES: usize = 24;

#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    #[error("cannot read the key file {}: {cause}", path.display())]
    Unreadable {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error("the key file {} must hold 32 bytes as 64 hex digits", path.display())]
    Malformed { path: PathBuf },
}

struct SealingKey {
    fingerprint: [u8; FINGERPRINT_BYTES],
    cipher: XChaCha20Poly1305,
}

impl SealingKey {
    fn load(path: &Path) -> Result<Self, KeyFileError> {
        let text = std::fs::read(path).map_err(|cause| KeyFileError::Unreadable {
            path: path.into(),
            cause,
        })?;
        let mut key = [0; KEY_BYTES];
        hex::decode_to_slice(text.trim_ascii(), &mut key)
            .map_err(|_| KeyFileError::Malformed { path: path.into() })?;
        let tag = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &key),
            b"nudra key fingerprint",
        );
        Ok(Self {
            fingerprint: std::array::from_fn(|index| tag.as_ref()[index]),
            cipher: XChaCha20Poly1305::new(&key.into()),
        })
    }
}

/// The key that seals, and earlier ones that still open.
pub struct Keyring {
    current: SealingKey,
    earlier: Vec<SealingKey>,
}

impl Keyring {
    pub fn load(current: &Path, earlier: &[PathBuf]) -> Result<Self, KeyFileError> {
        Ok(Self {
            current: SealingKey::load(current)?,
            earlier: earlier
                .iter()
                .map(|path| SealingKey::load(path))
                .collect::<Result<_, _>>()?,
        })
    }

    /// Names the sealing key without revealing it.
    pub fn fingerprint(&self) -> [u8; FINGERPRINT_BYTES] {
        self.current.fingerprint
    }

    pub(super) fn seal(&self, key: &[u8], body: &[u8], out: &mut Vec<u8>) {
        let mut nonce = [0; NONCE_BYTES];
        SystemRandom::new()
            .fill(&mut nonce)
            .expect("the kernel gives random bytes");
        let payload = Payload {
            msg: body,
            aad: key,
        };
        let sealed = self.current.cipher.encrypt(&nonce.into(), payload);
        out.extend_from_slice(&self.current.fingerprint);
        out.extend_from_slice(&nonce);
        out.extend_from_slice(&sealed.expect("a value is far below the cipher's size limit"));
    }

    pub(super) fn open(&self, key: &[u8], sealed: &[u8]) -> Result<Vec<u8>, DataError> {
        let damaged = || DataError::Damaged("sealed value");
        let (fingerprint, rest) = sealed.split_first_chunk().ok_or_else(damaged)?;
        let (nonce, msg) = rest
            .split_first_chunk::<NONCE_BYTES>()
            .ok_or_else(damaged)?;
        std::iter::once(&self.current)
            .chain(&self.earlier)
            .find(|candidate| candidate.fingerprint == *fingerprint)
            .ok_or(DataError::UnknownSealingKey)?
            .cipher
            .decrypt(&(*nonce).into(), Payload { msg, aad: key })
            .map_err(|_| damaged())
    }
}
