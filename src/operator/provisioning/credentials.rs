//! The secrets and counters of a SIM card, read as people write them.
//!
//! An error is a phrase that follows the field's name. It never repeats the text, which may be a key.

use std::fmt;
use std::str::FromStr;

use aes::Aes128;
use aes::cipher::{Array, BlockCipherEncrypt, KeyInit};
use serde::{Deserialize, Serialize};

/// A 128-bit secret: K, OP or OPc.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub [u8; 16]);

impl Secret {
    /// Derives OPc from this permanent key and the operator's OP (TS 35.206 §4.1).
    pub fn derive_opc(&self, op: &Secret) -> Secret {
        let mut block = Array::from(op.0);
        Aes128::new(&Array::from(self.0)).encrypt_block(&mut block);
        Secret(std::array::from_fn(|i| block[i] ^ op.0[i]))
    }

    /// The OPc of a card that comes with OPc, with OP or with both.
    pub fn choose_opc(&self, opc: Option<Secret>, op: Option<Secret>) -> Result<Secret, String> {
        match (opc, op.map(|op| self.derive_opc(&op))) {
            (Some(given), Some(derived)) if given != derived => {
                Err("is not the OPc of this key and OP; give only the right one of the two".into())
            }
            (Some(opc), _) | (None, Some(opc)) => Ok(opc),
            (None, None) => Err("is missing, and there is no OP to derive it from".into()),
        }
    }

    pub fn to_hex(self) -> String {
        hex::encode(self.0)
    }
}

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        hex_bytes(text).map(Self)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Secret(hidden)")
    }
}

/// The authentication management field (TS 33.102 annex H).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amf([u8; 2]);

impl Amf {
    pub fn has_separation_bit(self) -> bool {
        self.0[0] & 0x80 != 0
    }
}

impl Default for Amf {
    /// Only the separation bit, which 5G demands (TS 33.501 §6.1.3.2).
    fn default() -> Self {
        Self([0x80, 0])
    }
}

impl FromStr for Amf {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        hex_bytes(text).map(Self)
    }
}

impl fmt::Display for Amf {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A 48-bit sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sqn(u64);

impl Sqn {
    /// SEQ 1 with a 5-bit IND of 0: the lowest that a new USIM accepts (TS 33.102 annex C).
    pub const FIRST: Self = Self(32);

    pub fn new(value: u64) -> Result<Self, String> {
        if value >> 48 == 0 {
            Ok(Self(value))
        } else {
            Err("does not fit in 48 bits".into())
        }
    }

    /// Reads text that is known to be hexadecimal, with or without leading zeros.
    pub fn from_hex(text: &str) -> Result<Self, String> {
        let digits = hex_digits(text)?;
        u64::from_str_radix(&digits, 16)
            .map_err(|_| "must be 12 hex digits".into())
            .and_then(Self::new)
    }
}

impl FromStr for Sqn {
    type Err = String;

    /// Refuses a short number such as `100`, which some tools mean as decimal and others as hex.
    fn from_str(text: &str) -> Result<Self, String> {
        let sqn = Self::from_hex(text)?;
        let text = text.trim();
        if text.len() < 12 && sqn.0 > 9 && text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err("may be decimal or hex; write 12 hex digits, or begin with 0x".into());
        }
        Ok(sqn)
    }
}

impl fmt::Display for Sqn {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:012x}", self.0)
    }
}

/// The `AuthenticationSubscription` of a MILENAGE card (TS 29.505 §5.4.2.2).
pub fn authentication_subscription(k: Secret, opc: Secret, amf: Amf, sqn: Sqn) -> String {
    format!(
        r#"{{"authenticationMethod":"5G_AKA","encPermanentKey":"{}","sequenceNumber":{{"sqn":"{sqn}"}},"authenticationManagementField":"{amf}","encOpcKey":"{}"}}"#,
        k.to_hex(),
        opc.to_hex(),
    )
}

/// The digits alone, without `0x` and the spaces, colons or dashes that group them.
fn hex_digits(text: &str) -> Result<String, String> {
    let text = text.trim();
    if super::identity::is_exponent_form(text) {
        return Err(super::identity::EXPONENT_FORM.into());
    }
    let digits: String = text
        .strip_prefix("0x")
        .or(text.strip_prefix("0X"))
        .unwrap_or(text)
        .chars()
        .filter(|c| !c.is_whitespace() && !matches!(c, ':' | '-'))
        .collect();
    match digits.chars().position(|c| !c.is_ascii_hexdigit()) {
        Some(at) => Err(format!("has no hex digit in place {}", at + 1)),
        None if digits.is_empty() => Err("is empty".into()),
        None => Ok(digits),
    }
}

fn hex_bytes<const N: usize>(text: &str) -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    if hex::decode_to_slice(text, &mut bytes).is_err() {
        let digits = hex_digits(text)?;
        hex::decode_to_slice(&digits, &mut bytes)
            .map_err(|_| format!("has {} hex digits, but needs {}", digits.len(), 2 * N))?;
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::message::hide_secrets;

    #[test]
    fn opc_matches_test_set_1_of_ts_35_207() {
        let k: Secret = "465B5CE8 B199B49F AA5F0A2E E238A6BC".parse().unwrap();
        let op = "0xcdc202d5123e20f62b6d676ac72cb318".parse().unwrap();
        let opc = k.derive_opc(&op);
        assert_eq!(opc.to_hex(), "cd63cb71954a9f4e48a5994e37a02baf");
        assert_eq!(k.choose_opc(Some(opc), Some(op)), Ok(opc));
        assert!(k.choose_opc(Some(op), Some(op)).is_err());
    }

    #[test]
    fn short_decimal_looking_sqn_is_ambiguous() {
        assert!("100".parse::<Sqn>().unwrap_err().contains("decimal or hex"));
        assert_eq!("0x100".parse(), Sqn::new(256));
        assert_eq!("000000000100".parse(), Sqn::new(256));
        assert_eq!("0".parse(), Sqn::new(0));
        assert!("1000000000000".parse::<Sqn>().is_err());
    }

    #[test]
    fn messages_keep_imsis_and_lose_keys() {
        assert_eq!(
            hide_secrets("imsi-001010000000001: \"465b5ce8b199b49faa5f0a2ee238a6bc\" é"),
            "imsi-001010000000001: \"<hidden>\" é"
        );
    }
}
