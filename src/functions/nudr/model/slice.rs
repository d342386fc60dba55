//! Comparing S-NSSAIs and PLMN ids (TS 29.571 §5.4.4).

use std::borrow::Cow;

use crate::base::json::Json;

/// TS 23.003 §28.4.2 reserves this SD for a slice that has none.
pub const NO_SD: &str = "ffffff";

#[derive(Clone, Debug)]
pub struct Snssai<'a> {
    sst: u64,
    sd: Option<Cow<'a, str>>,
}

impl<'a> Snssai<'a> {
    pub fn of(snssai: Json<'a>) -> Option<Self> {
        let mut sst = None;
        let mut sd = None;
        for (name, value) in snssai.members() {
            match &*name {
                "sst" => sst = value.as_u64(),
                "sd" => sd = value.as_str(),
                _ => {}
            }
        }
        Some(Self { sst: sst?, sd })
    }

    fn sd(&self) -> &str {
        self.sd.as_deref().unwrap_or(NO_SD)
    }

    pub fn is(&self, other: Json<'_>) -> bool {
        Snssai::of(other).is_some_and(|other| {
            self.sst == other.sst && self.sd().eq_ignore_ascii_case(other.sd())
        })
    }

    /// As a `single-nssai` filter: without an SD it selects every slice of its SST
    /// (TS 29.505 §5.2.5.3.1).
    pub fn selects(&self, other: Json<'_>) -> bool {
        match self.sd {
            Some(_) => self.is(other),
            None => Snssai::of(other).is_some_and(|other| self.sst == other.sst),
        }
    }
}

/// An S-NSSAI as a map key: `1` or `1-00000a`.
pub fn key(snssai: Json<'_>) -> Option<String> {
    let snssai = Snssai::of(snssai)?;
    Some(match snssai.sd().to_ascii_lowercase().as_str() {
        NO_SD => snssai.sst.to_string(),
        sd => format!("{}-{sd}", snssai.sst),
    })
}

/// A PLMN id as a map key: `001-01`.
pub fn plmn_key(plmn: Json<'_>) -> Option<String> {
    Some(format!("{}-{}", plmn.str_at("mcc")?, plmn.str_at("mnc")?))
}
