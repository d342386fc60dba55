//! What 3GPP's OpenAPI files say of each operation, and the checks that follow from it.
//!
//! `tools/contract` writes the facts to `table.txt`. A request is [routed](Contract::route) to a
//! [`Resource`]; then its [variables](Route::check_variables), its
//! [query](Operation::parse_query) and its [body](Schema::check) are checked.
//!
//! It may use `json`.

mod cause;
mod format;
mod invalid;
mod model;
mod nf_type;
mod pattern;
mod precedent;
mod query;
mod router;
mod schema;
mod table;
#[cfg(test)]
mod tests;
mod text_value;
mod validate;

use std::sync::LazyLock;

pub use cause::Cause;
pub use invalid::Invalid;
pub use model::{Api, Body, Method, Operation, Parameter, Resource, Variable};
pub use nf_type::NfType;
pub use precedent::Precedent;
pub use query::{Query, query_names};
pub use router::{Route, RouteError};
pub use schema::Schema;

/// Every resource and data type of Nudr and Nudsf.
pub struct Contract {
    resources: Vec<Resource>,
    router: router::Router,
    types: table::TypeNames,
    rules: Vec<schema::Rules>,
}

/// The contract, which the first call reads from its table.
pub fn contract() -> &'static Contract {
    static CONTRACT: LazyLock<Contract> = LazyLock::new(|| table::read(include_str!("table.txt")));
    &CONTRACT
}

impl Contract {
    /// In the order of [`Resource::index`].
    pub fn resources(&self) -> &[Resource] {
        &self.resources
    }

    /// In the order of [`Operation::index`].
    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.resources
            .iter()
            .flat_map(|resource| &resource.operations)
    }

    pub fn resource(&self, api: Api, template: &str) -> Option<&Resource> {
        self.resources
            .iter()
            .find(|resource| resource.api == api && resource.template == template)
    }

    /// A data type by name. Where files share a name, it means that of Nudr or Nudsf, else that
    /// of TS 29.571; the start of a file's name picks another: `TS29503.ImmediateReport`.
    pub fn schema(&self, name: &str) -> Option<Schema> {
        self.types.find(name)
    }
}
