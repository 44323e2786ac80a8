//! `prometheus.yml`: a whole Prometheus configuration that scrapes every node.

use amp_nodes::home::{self, Access, FileError};

use super::{Cluster, NodeEntry, RunDir};

pub const FILE: &str = "prometheus.yml";

const HEAD: &str = "\
# Written by amp-testnet. Use it with: prometheus --config.file=prometheus.yml
scrape_configs:
  - job_name: amp-testnet
    scrape_interval: 2s
    static_configs:
";

impl RunDir {
    pub fn write_scrape_file(&self, cluster: &Cluster) -> Result<(), FileError> {
        let target = |NodeEntry { name, role, http, .. }: &NodeEntry| {
            let address = http.trim_start_matches("http://");
            format!(
                "      - targets: [{address:?}]\n        labels: {{node: {name}, role: {role}}}\n"
            )
        };
        let targets: String = cluster.nodes.iter().map(target).collect();
        home::replace(&self.join(FILE), [HEAD, &targets].concat().as_bytes(), Access::Anyone)
    }
}
