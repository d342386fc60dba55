//! A core asks the same few things about every UE. So a worker routes and checks each of these
//! targets once, and afterwards only looks at the UE in it.

use std::borrow::Cow;
use std::rc::Rc;

use ahash::AHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::dispatch::check_target;
use crate::base::contract::{Method, Operation, Query, Route};
use crate::base::message::Incoming;
use crate::base::node::{Call, Node};
use crate::functions::nudr::{LikelyKeys, UePath};

/// When there are this many, all are forgotten. Those that are common come back at once.
const TARGETS_MAX: usize = 512;
/// A longer target is checked each time.
const AFTER_UE_BYTES_MAX: usize = 512;

/// A method and a target that have passed every check of theirs, for some UE.
pub(super) struct Target {
    before_ue: Box<str>,
    after_ue: Box<str>,
    pub operation: &'static Operation,
    route: Route<'static>,
    query: Query,
    pub likely_keys: LikelyKeys,
}

/// A request for a known target.
pub(super) struct Known<'r> {
    pub target: Rc<Target>,
    pub ue: &'r str,
    /// See [`Call::resolved_supi`].
    pub resolved_supi: Option<String>,
}

impl Known<'_> {
    /// The call's first variable, which is the UE, is still to be checked.
    #[inline]
    pub fn call<'c>(&'c self, node: &'static Node, request: &'c Incoming<'c>) -> Call<'c> {
        let target = &*self.target;
        let mut route = Route {
            resource: target.route.resource,
            variables: Default::default(),
        };
        route.variables.push(self.ue.into());
        for variable in &target.route.variables[1..] {
            route.variables.push(Cow::Borrowed(variable));
        }
        Call {
            node,
            request,
            method: target.operation.method,
            route,
            resolved_supi: self.resolved_supi.as_deref(),
            operation: Some(target.operation),
            query: Cow::Borrowed(&target.query),
            body: request.body,
        }
    }
}

#[derive(Default)]
pub(super) struct KnownTargets(AHashMap<u64, Rc<Target>>);

impl KnownTargets {
    /// `None` for a request that names no UE, or that may have to be refused. `request` is made
    /// only for a target that is new.
    #[inline]
    pub fn find<'r>(
        &mut self,
        node: &'static Node,
        method: &str,
        target: &'r [u8],
        request: impl FnOnce() -> Incoming<'r>,
    ) -> Option<Known<'r>> {
        let path = UePath::of(target).filter(|path| path.after.len() <= AFTER_UE_BYTES_MAX)?;
        let method = Method::parse(method)?;
        let version = *path.before.as_bytes().get("/nudr-dr/v".len())?;
        let hash = xxh3_64(path.after.as_bytes())
            ^ u64::from_le_bytes([
                method as u8,
                version,
                path.before.len() as u8,
                0,
                0,
                0,
                0,
                0,
            ]);
        let known = self.0.get(&hash).filter(|known| {
            known.operation.method == method
                && *known.before_ue == *path.before
                && *known.after_ue == *path.after
        });
        let target = match known {
            Some(known) => known.clone(),
            None => self.learn(hash, node, &request(), &path)?,
        };
        Some(Known {
            target,
            ue: path.ue,
            resolved_supi: None,
        })
    }

    #[cold]
    fn learn(
        &mut self,
        hash: u64,
        node: &'static Node,
        request: &Incoming<'_>,
        path: &UePath<'_>,
    ) -> Option<Rc<Target>> {
        let call = check_target(node, request).ok()?;
        if call.route.variables.first()? != path.ue {
            return None;
        }
        let target = Rc::new(Target {
            before_ue: path.before.into(),
            after_ue: path.after.into(),
            operation: call.operation?,
            likely_keys: LikelyKeys::of(&call.route),
            route: call.route.into_owned(),
            query: call.query.into_owned(),
        });
        if self.0.len() == TARGETS_MAX {
            self.0.clear();
        }
        self.0.insert(hash, target.clone());
        Some(target)
    }
}
