//! Resources and their operations.

use std::fmt;

use super::Schema;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Method {
    Get,
    Put,
    Post,
    Patch,
    Delete,
}

impl Method {
    pub const ALL: [Self; 5] = [Self::Get, Self::Put, Self::Post, Self::Patch, Self::Delete];

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|method| method.as_str() == name)
    }

    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Put => "PUT",
            Self::Post => "POST",
            Self::Patch => "PATCH",
            Self::Delete => "DELETE",
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Api {
    DataRepository,
    GroupIdMap,
    UdsfRecords,
    UdsfTimers,
}

impl Api {
    pub const ALL: [Self; 4] = [
        Self::DataRepository,
        Self::GroupIdMap,
        Self::UdsfRecords,
        Self::UdsfTimers,
    ];

    pub const fn root(self) -> &'static str {
        match self {
            Self::DataRepository => "/nudr-dr/v2",
            Self::GroupIdMap => "/nudr-group-id-map/v1",
            Self::UdsfRecords => "/nudsf-dr/v1",
            Self::UdsfTimers => "/nudsf-timer/v1",
        }
    }

    /// Its name at the NRF, which is also its OAuth2 scope.
    pub const fn service_name(self) -> &'static str {
        match self {
            Self::DataRepository => "nudr-dr",
            Self::GroupIdMap => "nudr-group-id-map",
            Self::UdsfRecords => "nudsf-dr",
            Self::UdsfTimers => "nudsf-timer",
        }
    }
}

#[derive(Debug)]
pub struct Resource {
    pub index: usize,
    pub api: Api,
    /// Below the API's root: `/subscription-data/{ueId}/pp-data`.
    pub template: String,
    /// Those of the template, in its order.
    pub variables: Vec<Variable>,
    pub operations: Vec<Operation>,
    /// The type of the PUT's body, else of the GET's answer, if that is JSON.
    pub document: Option<Schema>,
}

impl Resource {
    pub fn operation(&self, method: Method) -> Option<&Operation> {
        self.operations
            .iter()
            .find(|operation| operation.method == method)
    }
}

#[derive(Debug)]
pub struct Variable {
    pub name: &'static str,
    pub schema: Schema,
}

#[derive(Debug)]
pub struct Operation {
    /// Counts through all APIs from 0.
    pub index: usize,
    /// The `operationId`, which is unique.
    pub name: String,
    pub method: Method,
    pub query: Vec<Parameter>,
    /// The media types that it takes; none if it takes no body.
    pub bodies: Vec<Body>,
    /// Its 2xx statuses, ascending.
    pub statuses: Vec<u16>,
    /// Its 200 may carry Cache-Control.
    pub cacheable: bool,
    /// A token must hold every scope of one of these sets.
    pub scopes: Vec<Vec<String>>,
}

#[derive(Debug)]
pub struct Parameter {
    pub name: &'static str,
    pub required: bool,
    pub schema: Schema,
    /// Its members may come as parameters of their own: `sst=1&sd=00000a`.
    pub(super) exploded: bool,
    /// A wrong value counts as none.
    pub(super) lenient: bool,
}

#[derive(Debug)]
pub struct Body {
    pub media_type: String,
    /// Absent unless the body is JSON.
    pub schema: Option<Schema>,
}
