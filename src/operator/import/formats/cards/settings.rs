//! The columns that give a subscriber settings of its own.
//!
//! An empty cell for an address, a route, an AMBR or the DNNs removes that setting, whereas a
//! table without the column leaves it.

use std::str::FromStr;

use super::cells::is_key_like;
use super::heading::Field;
use super::row::Row;
use crate::operator::import::formats::Sink;
use crate::operator::provisioning::identity;
use crate::operator::provisioning::own::{
    DnnChange, DnnService, OwnChange, Setting, Snssai, StaticIp, check_static_ips,
};
use crate::operator::provisioning::profile::{Ambr, Dnn, SessionType};

impl<S: Sink> Row<'_, S> {
    pub fn settings(&mut self) -> OwnChange {
        let mut own = OwnChange {
            iccid: self.iccid(),
            ambr: self.ambr(),
            ..OwnChange::default()
        };
        let service = DnnService {
            slice: self.slice(),
            session_type: self.optional(Field::SessionType, session_type),
            five_qi: self.optional(Field::FiveQi, byte),
            ambr: self.optional(Field::SessionAmbr, str::parse),
        };
        let names = self.list(&[Field::Dnns], dnn_name);
        own.removed.services = names.is_some();
        let names = names.unwrap_or_default();
        own.only_these_dnns = !names.is_empty() || service.slice.is_some();
        let is_given = own.only_these_dnns || service != DnnService::default();
        let change = |name| DnnChange {
            name,
            service: match is_given {
                true => Setting::Set(service.clone()),
                false => Setting::Keep,
            },
            ..DnnChange::default()
        };
        let mut names = names.into_iter();
        let mut default_dnn = change(names.next());
        self.add_addresses(&mut default_dnn);
        if default_dnn != DnnChange::default() {
            own.dnns.push(default_dnn);
        }
        own.dnns.extend(names.map(Some).map(change));
        own
    }

    /// A card works without it, and spreadsheets round its 19 digits.
    fn iccid(&mut self) -> Setting<String> {
        match self.cell(Field::Iccid) {
            "" => Setting::Keep,
            cell => identity::iccid(cell)
                .inspect_err(|cause| self.pass_over(Field::Iccid, cause))
                .map_or(Setting::Keep, Setting::Set),
        }
    }

    fn ambr(&mut self) -> Setting<Ambr> {
        let fields = [Field::Ambr, Field::Uplink, Field::Downlink];
        let ambr = match fields.map(|field| self.cell(field)) {
            _ if !self.has_any(&fields) => return Setting::Keep,
            cells if cells.into_iter().all(is_none) => return Setting::Remove,
            [both, "", ""] => both.parse(),
            ["", uplink, downlink] => Ambr::new(uplink, downlink),
            _ => Err("is given twice".into()),
        };
        ambr.inspect_err(|cause| self.fault(Field::Ambr, cause))
            .map_or(Setting::Keep, Setting::Set)
    }

    fn slice(&mut self) -> Option<Snssai> {
        let whole = self.optional(Field::Slice, Snssai::from_str);
        let sd = self.cell(Field::Sd);
        if self.cell(Field::Sst).is_empty() && sd.is_empty() {
            return whole;
        }
        let sst = self.required(Field::Sst, byte)?;
        let of_parts = match sd.strip_prefix("0x").unwrap_or(sd) {
            "" => Ok(Snssai { sst, sd: None }),
            sd => format!("{sst}-{sd}").parse(),
        };
        match of_parts {
            Err(_) => self.fault(Field::Sd, "must be 6 hex digits; export the column as text"),
            Ok(slice) if whole.as_ref().is_none_or(|whole| *whole == slice) => return Some(slice),
            Ok(_) => self.fault(Field::Slice, "is not that of the columns SST and SD"),
        }
        None
    }

    fn add_addresses(&mut self, dnn: &mut DnnChange) {
        dnn.framed_routes = self.list(&[Field::Routes], str::parse);
        let fields = [Field::Addresses, Field::Ipv4, Field::Ipv6];
        let Some(addresses) = self.list(&fields, StaticIp::from_str) else {
            return;
        };
        if let Err(cause) = check_static_ips(&addresses) {
            self.fault_at(None, &format!("a card {cause}"));
        }
        let keeps = |field, is_ipv4| {
            !self.has_any(&[Field::Addresses, field])
                && !addresses.iter().any(|ip| ip.is_ipv4() == is_ipv4)
        };
        dnn.keeps_ipv4 = keeps(Field::Ipv4, true);
        dnn.keeps_ipv6 = keeps(Field::Ipv6, false);
        dnn.static_ips = Some(addresses);
    }

    fn has_any(&self, fields: &[Field]) -> bool {
        fields
            .iter()
            .any(|&field| self.layout.column(field).is_some())
    }

    /// The items in all columns of these fields. `None` if the table has no such column.
    fn list<T>(
        &mut self,
        fields: &[Field],
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        let mut list = Vec::new();
        let layout = self.layout;
        for column in fields.iter().flat_map(|&field| layout.columns(field)) {
            let items = self.cell_in(column).split(['|', ',', ';', ' ', '\n']);
            let items = items.filter(|item| !is_none(item)).map(&parse);
            match items.collect::<Result<Vec<_>, _>>() {
                Ok(items) => list.extend(items),
                Err(cause) => {
                    let name = column.field.name();
                    self.fault_at(Some(column.at), &format!("the {name} {cause}"));
                }
            }
        }
        self.has_any(fields).then_some(list)
    }
}

fn is_none(cell: &str) -> bool {
    let words = ["", "-", "n/a", "#n/a", "none", "null", "dynamic"];
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// A script may have written the number as a float.
fn byte(cell: &str) -> Result<u8, String> {
    let number = cell.strip_suffix(".0").unwrap_or(cell).parse();
    number.map_err(|_| "must be a number up to 255".into())
}

/// Open5GS's tools number the types as TS 24.501 §9.11.4.11 does.
fn session_type(cell: &str) -> Result<SessionType, String> {
    match byte(cell) {
        Ok(1) => Ok(SessionType::Ipv4),
        Ok(2) => Ok(SessionType::Ipv6),
        Ok(3) => Ok(SessionType::Ipv4v6),
        _ => cell.parse(),
    }
}

fn dnn_name(name: &str) -> Result<String, String> {
    let mut dnn = Dnn {
        name: name.into(),
        ..Dnn::default()
    };
    // A key in this column would be served as a DNN.
    match dnn.normalize() {
        Ok(()) if !is_key_like(name) => Ok(dnn.name),
        _ => Err("must be a name such as internet".into()),
    }
}
