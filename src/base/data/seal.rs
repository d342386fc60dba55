//! Seals what is secret at rest, and binds it to its key in the store.
//!
//! The secret slots of an authentication subscription are sealed with AES-256-GCM, as
//! `key fingerprint (2) | nonce (12) | ciphertext | tag (16)`. That happens only when a
//! subscriber's keys change, which stays far below the 2^32 random nonces that one key allows.
//!
//! A whole body, such as a notification's, is sealed with XChaCha20-Poly1305, as
//! `key fingerprint (4) | nonce (24) | ciphertext | tag (16)`. Any write may seal one, and only a
//! nonce this long may be drawn at random that often.

use std::path::{Path, PathBuf};

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hkdf, hmac};

use super::DataError;
use super::shape::Contents;

const KEY_BYTES: usize = 32;
const FINGERPRINT_BYTES: usize = 4;
const SLOTS_FINGERPRINT_BYTES: usize = 2;
const NONCE_BYTES: usize = 24;
const DAMAGED: DataError = DataError::Damaged("sealed value");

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

#[derive(Clone)]
struct SealingKey {
    fingerprint: [u8; FINGERPRINT_BYTES],
    cipher: XChaCha20Poly1305,
    slots_cipher: LessSafeKey,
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
        let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, &[]).extract(&key);
        let slots_key = secret.expand(&[b"nudra secret slots"], &AES_256_GCM);
        let slots_key = UnboundKey::from(slots_key.expect("one key is within HKDF's limit"));
        Ok(Self {
            slots_cipher: LessSafeKey::new(slots_key),
            fingerprint: std::array::from_fn(|index| tag.as_ref()[index]),
            cipher: XChaCha20Poly1305::new(&key.into()),
        })
    }

    /// Leaves the opened slots at the start of `buffer`, and returns their length.
    #[inline]
    fn open_slots(&self, key: &[u8], sealed: &[u8], buffer: &mut Contents) -> Option<usize> {
        let (nonce, ciphertext) = sealed.get(SLOTS_FINGERPRINT_BYTES..)?.split_first_chunk()?;
        buffer.clear();
        buffer.extend_from_slice(ciphertext);
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let opened = self
            .slots_cipher
            .open_in_place(nonce, Aad::from(key), buffer);
        Some(opened.ok()?.len())
    }
}

/// The key that seals, and earlier ones that still open.
#[derive(Clone)]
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

    /// Whether `bytes` begin with the fingerprint of one of its keys.
    pub fn has_key_of(&self, bytes: &[u8]) -> bool {
        let fingerprint = bytes.get(..FINGERPRINT_BYTES);
        fingerprint.is_some_and(|fingerprint| self.keys_with(fingerprint).next().is_some())
    }

    pub(super) fn seal_whole(&self, key: &[u8], body: &[u8]) -> Vec<u8> {
        let nonce = random_nonce::<NONCE_BYTES>();
        let payload = Payload {
            msg: body,
            aad: key,
        };
        let sealed = self.current.cipher.encrypt(&nonce.into(), payload);
        let sealed = sealed.expect("a value is far below the cipher's size limit");
        [&self.current.fingerprint[..], &nonce, &sealed].concat()
    }

    pub(super) fn open_whole(&self, key: &[u8], sealed: &[u8]) -> Result<Vec<u8>, DataError> {
        let (fingerprint, rest) = sealed
            .split_first_chunk::<FINGERPRINT_BYTES>()
            .ok_or(DAMAGED)?;
        let (nonce, msg) = rest.split_first_chunk::<NONCE_BYTES>().ok_or(DAMAGED)?;
        let found = self.keys_with(fingerprint).next();
        let cipher = &found.ok_or(DataError::UnknownSealingKey)?.cipher;
        let opened = cipher.decrypt(&(*nonce).into(), Payload { msg, aad: key });
        opened.map_err(|_| DAMAGED)
    }

    pub(super) fn seal_slots(&self, key: &[u8], slots: &[u8]) -> Contents {
        let nonce = random_nonce();
        let mut sealed = Contents::from_slice(&self.current.fingerprint[..SLOTS_FINGERPRINT_BYTES]);
        sealed.extend_from_slice(&nonce);
        sealed.extend_from_slice(slots);
        let tag = self.current.slots_cipher.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(key),
            &mut sealed[SLOTS_FINGERPRINT_BYTES + NONCE_LEN..],
        );
        sealed.extend_from_slice(
            tag.expect("a value is far below the cipher's size limit")
                .as_ref(),
        );
        sealed
    }

    /// Opens them in `buffer`.
    #[inline]
    pub(super) fn open_slots<'b>(
        &self,
        key: &[u8],
        sealed: &[u8],
        buffer: &'b mut Contents,
    ) -> Result<&'b [u8], DataError> {
        let mut opened = Err(DataError::UnknownSealingKey);
        // So short a fingerprint may fit two keys.
        for candidate in self.keys_with(sealed.get(..SLOTS_FINGERPRINT_BYTES).ok_or(DAMAGED)?) {
            opened = candidate.open_slots(key, sealed, buffer).ok_or(DAMAGED);
            if opened.is_ok() {
                break;
            }
        }
        Ok(&buffer[..opened?])
    }

    /// Whether `sealed` is `slots`, sealed with the current key.
    pub(super) fn seals_slots(&self, key: &[u8], sealed: &[u8], slots: &[u8]) -> bool {
        let mut buffer = Contents::new();
        let len = self.current.open_slots(key, sealed, &mut buffer);
        len.is_some_and(|len| buffer[..len] == *slots)
    }

    fn keys_with(&self, fingerprint: &[u8]) -> impl Iterator<Item = &SealingKey> {
        let keys = std::iter::once(&self.current).chain(&self.earlier);
        keys.filter(move |candidate| candidate.fingerprint.starts_with(fingerprint))
    }
}

fn random_nonce<const BYTES: usize>() -> [u8; BYTES] {
    let mut nonce = [0; BYTES];
    let filled = SystemRandom::new().fill(&mut nonce);
    filled.expect("the kernel gives random bytes");
    nonce
}
