//! `prometheus.yml`: a whole Prometheus configuration that scrapes every node.

use amp::types::Tuning;
use amp_nodes::home::{self, Access, FileError};

use super::{Cluster, NodeEntry, RunDir};

pub const FILE: &str = "prometheus.yml";

const HINT: &str = "# Written by amp-testnet. Use it with: prometheus --config.file=prometheus.yml";
const HEAD: &str = "
scrape_configs:
  - job_name: amp-testnet
    scrape_interval: 2s
    static_configs:
";

/// The flag that makes Prometheus keep about as much as the nodes do. It deletes two hours at a time.
fn retention_flag(tuning: &Tuning) -> Option<String> {
    let seconds = tuning.longest_block_time().as_secs_f64() * tuning.retain?.get() as f64;
    Some(format!(" --storage.tsdb.retention.time={}h", (seconds / 3600.0).ceil().max(2.0)))
}

impl RunDir {
    pub fn write_scrape_file(&self, cluster: &Cluster, tuning: &Tuning) -> Result<(), FileError> {
        let target = |NodeEntry { name, role, http, .. }: &NodeEntry| {
            let address = http.trim_start_matches("http://");
            format!(
                "      - targets: [{address:?}]\n        labels: {{node: {name}, role: {role}}}\n"
            )
        };
        let targets: String = cluster.nodes.iter().map(target).collect();
        home::replace(
            &self.join(FILE),
            [HINT, &retention_flag(tuning).unwrap_or_default(), HEAD, &targets].concat().as_bytes(),
            Access::Anyone,
        )
    }
}
