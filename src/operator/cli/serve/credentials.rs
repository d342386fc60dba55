//! The certificates, keys and token that SIGHUP reads again.

use std::path::PathBuf;
use std::sync::Arc;

use nudra_net::tls::ServerTls;

use crate::base::node::Node;
use crate::base::outbound::Tls;
use crate::interfaces::admission::Gate;
use crate::interfaces::cluster;
use crate::operator::admin::{self, AdminSettings, Guard};
use crate::operator::mongo::MongoSettings;

pub struct Credentials<'c> {
    pub node: &'c Node,
    pub gate: &'c Gate,
    pub tls: &'c Tls,
    pub guard: &'c Guard,
    pub admin: &'c AdminSettings,
    pub mongo: &'c MongoSettings,
    pub mongo_tls: Option<Arc<ServerTls>>,
}

/// Files that are read together, and kept as they were if one of them cannot be used.
struct Group<'c> {
    name: &'static str,
    /// Gives `None` if the server has no such files.
    reload: fn(&Credentials<'_>) -> Option<anyhow::Result<()>>,
    certificate_files: Vec<&'c PathBuf>,
}

impl Credentials<'_> {
    pub fn note_certificates(&self) {
        admin::note_certificates(
            self.groups()
                .into_iter()
                .flat_map(|group| group.certificate_files),
        );
    }

    /// The lines are written last, so that whoever reads one finds all the new files in use.
    pub fn reload(&self) {
        let outcomes = self.groups().map(|group| {
            let outcome = (group.reload)(self);
            if let Some(Ok(())) = outcome {
                admin::note_certificates(group.certificate_files);
            }
            (group.name, outcome)
        });
        if outcomes.iter().all(|(_, outcome)| outcome.is_none()) {
            tracing::info!("SIGHUP: there is nothing to reload");
        }
        for (what, outcome) in outcomes {
            match outcome {
                Some(Ok(())) => tracing::info!("SIGHUP: reloaded the {what}"),
                Some(Err(error)) => tracing::error!("SIGHUP: keeping the old {what}: {error:#}"),
                None => {}
            }
        }
    }

    fn groups(&self) -> [Group<'_>; 6] {
        let settings = &self.node.settings;
        let sbi = &settings.tls;
        let peers = &settings.cluster;
        [
            Group {
                name: "certificates",
                reload: |all| all.tls.client.as_ref().map(|_| all.tls.reload()),
                certificate_files: [&sbi.tls_cert, &sbi.tls_client_ca, &sbi.tls_ca]
                    .into_iter()
                    .flatten()
                    .collect(),
            },
            Group {
                name: "admin listener's certificates",
                reload: |all| all.guard.reload_tls(),
                certificate_files: self.admin.admin_client_ca.iter().collect(),
            },
            Group {
                name: "MongoDB listener's certificates",
                reload: |all| Some(all.mongo_tls.as_ref()?.reload().map_err(Into::into)),
                certificate_files: self.mongo.mongo_client_ca.iter().collect(),
            },
            Group {
                name: "certificates for peers",
                reload: |all| cluster::reload_tls(all.node),
                certificate_files: peers
                    .peer_tls_cert
                    .iter()
                    .chain(&peers.peer_tls_ca)
                    .collect(),
            },
            Group {
                name: "OAuth2 keys",
                reload: |all| Some(all.gate.authorizer.as_ref()?.reload()),
                certificate_files: settings.oauth.oauth_key.iter().collect(),
            },
            Group {
                name: "admin token",
                reload: |all| all.guard.reload_token(),
                certificate_files: Vec::new(),
            },
        ]
    }
}
