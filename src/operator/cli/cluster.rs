//! `nudra cluster`

use std::io::{self, Write};

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::client::{Client, ClientArgs};
use super::table::{self, cell};
use super::target::ADMIN_DEFAULT;
use crate::interfaces::cluster::PATH;

#[derive(Subcommand)]
pub enum Command {
    /// Show the nodes, and each shard's leader
    Status {
        /// Print JSON, for scripts
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        member: Member,
    },
    /// Add a node, or change its address or role; it then catches up by itself
    Add {
        /// Its --node-id
        id: u64,
        /// Where it takes replication traffic
        #[arg(value_name = "HOST:PORT")]
        address: String,
        /// It keeps a copy, but does not vote, and no commit waits for it
        #[arg(long)]
        learner: bool,
        #[command(flatten)]
        member: Member,
    },
    /// Remove a node for good
    Remove {
        /// Its --node-id
        id: u64,
        #[command(flatten)]
        member: Member,
    },
}

#[derive(Args)]
pub struct Member {
    /// The admin listener of any node of the cluster
    #[arg(long, value_name = "URL", default_value = ADMIN_DEFAULT)]
    admin: String,
    #[command(flatten)]
    client: ClientArgs,
}

impl Member {
    fn call(&self, method: &str, target: &str, body: &[u8]) -> Result<Value> {
        Client::new(&self.admin, &self.client)?.call(method, target, body)
    }
}

impl Command {
    pub fn run(self) -> Result<()> {
        let node = |id| format!("{PATH}/nodes/{id}");
        match self {
            Self::Status { json: true, member } => {
                table::print_json(&member.call("GET", PATH, &[])?)?
            }
            Self::Status { member, .. } => print_status(&member.call("GET", PATH, &[])?)?,
            Self::Add {
                id,
                address,
                learner,
                member,
            } => {
                let body = json!({"address": address, "learner": learner}).to_string();
                member.call("PUT", &node(id), body.as_bytes())?;
                writeln!(
                    io::stdout(),
                    "Added node {id}; `nudra cluster status` shows it catching up."
                )?;
            }
            Self::Remove { id, member } => {
                member.call("DELETE", &node(id), &[])?;
                writeln!(io::stdout(), "Removed node {id}.")?;
            }
        }
        Ok(())
    }
}

fn print_status(status: &Value) -> io::Result<()> {
    let state = if status["ready"] == true {
        "ready"
    } else {
        "not ready"
    };
    let problem = status["problem"]
        .as_str()
        .map_or(String::new(), |problem| format!(": {problem}"));
    table::print(
        &[],
        [vec![format!(
            "Node {} is {state}{problem}",
            status["nodeId"]
        )]],
    )?;
    for (list, columns) in [
        (
            "nodes",
            &[
                "id",
                "address",
                "role",
                "preferred",
                "reachable",
                "settled",
                "lag",
                "problem",
            ][..],
        ),
        (
            "shards",
            &["shard", "leader", "term", "role", "applied", "lag"],
        ),
    ] {
        let header: Vec<_> = columns.iter().map(|column| column.to_uppercase()).collect();
        let rows = status[list].as_array().into_iter().flatten();
        let rows = rows.map(|row| columns.iter().map(|column| cell(&row[column])).collect());
        table::print(&[], [vec![String::new()]])?;
        table::print(&Vec::from_iter(header.iter().map(String::as_str)), rows)?;
    }
    Ok(())
}
