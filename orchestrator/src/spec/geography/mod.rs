//! Where the nodes are, and how long the network takes between those places: the testnet keys
//! `regions` and `latencies`.

mod csv;
mod grid;
mod quantity;
#[cfg(test)]
mod tests;
mod world;

use std::{collections::BTreeMap, time::Duration};

use amp::types::NodeName;
use amp_nodes::net::latency::Latency;
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub use world::cities;

use super::input::{FILE_BYTES, Field, Problem, Read, Regions, normal_key, quote, region_key};
use crate::console::list;

pub const MOST_REGIONS: usize = 64;
pub const REGION_NAME_BYTES: usize = 64;

/// One-way times, by the sender's region and then by the receiver's.
type Latencies = BTreeMap<String, BTreeMap<String, Latency>>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Geography {
    #[serde(skip_serializing_if = "Regions::is_empty")]
    pub regions: Regions,
    /// Every pair of the regions, or none. These are the figures and not the name of their source,
    /// so that a run directory needs no other file.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    latencies: Latencies,
    /// Whether they come from the bundled table, which nobody has measured.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    latencies_are_modelled: bool,
}

/// Builds the table of all pairs of `regions`.
fn tabulate(
    regions: &Regions,
    latency: impl Fn(&str, &str) -> Result<Latency, Problem>,
) -> Result<Latencies, Problem> {
    let row = |from: &String| -> Result<_, Problem> {
        let cells = regions.0.keys().map(|to| Ok((to.clone(), latency(from, to)?)));
        Ok((from.clone(), cells.collect::<Result<_, Problem>>()?))
    };
    regions.0.keys().map(row).collect()
}

impl Geography {
    /// Reads the two keys of a `[testnet]` table. What it leaves out stays as in `self`.
    /// `require_known` refuses a node that the testnet lacks.
    pub fn read(
        &self,
        table: &Field,
        require_known: impl Fn(NodeName) -> Result<(), Problem>,
    ) -> Result<Self, Problem> {
        let regions = match table.get("regions") {
            Some(field) => read_regions(&field, require_known)?,
            None => self.regions.clone(),
        };
        let Some(field) = table.get("latencies") else {
            return self.moved_to(regions).map_err(|it| table.blame("regions").locate(it));
        };
        let word = field.value.as_str().map(normal_key);
        let latencies = match (field.value, word.as_deref()) {
            (_, Some("none")) => Latencies::new(),
            _ if regions.is_empty() => {
                let problem = field.problem("`latencies` are between regions, and there are none");
                return Err(problem.hint("add a table such as regions = { London = [\"v0\"] }"));
            }
            (_, Some("world")) => {
                tabulate(&regions, world::latency).map_err(|it| field.locate(it))?
            }
            (Value::String(name), _) => read_file(&field, name, &regions)?,
            (Value::Object(_), _) => read_table(&field, &regions)?,
            _ => return Err(field.expected("\"world\", the path of a CSV file, or a table")),
        };
        Ok(Self { regions, latencies, latencies_are_modelled: word.as_deref() == Some("world") })
    }

    /// The same latencies, for a chain that resumes with `regions`.
    fn moved_to(&self, regions: Regions) -> Result<Self, Problem> {
        if self.latencies.is_empty() || regions.is_empty() {
            return Ok(Self { regions, ..Self::default() });
        }
        let stored = |from: &str, to: &str| {
            self.latencies.get(self.regions.find(from)?)?.get(self.regions.find(to)?).copied()
        };
        let latencies = tabulate(&regions, |from, to| match stored(from, to) {
            Some(latency) => Ok(latency),
            None if self.latencies_are_modelled => world::latency(from, to),
            None => Err(Problem::new(format!("this chain has no latency from {from} to {to}"))
                .hint("give `latencies` again, since only those between its regions were kept")),
        })?;
        Ok(Self { regions, latencies, ..*self })
    }

    /// Nothing, if either node is in no region.
    pub fn latency(&self, from: NodeName, to: NodeName) -> Latency {
        let listed = || self.latencies.get(self.regions.of(from)?)?.get(self.regions.of(to)?);
        listed().copied().unwrap_or_default()
    }

    /// The latency to `node` from each node that has any. A twin's is its original's.
    pub fn latencies_to(&self, node: NodeName) -> BTreeMap<NodeName, Latency> {
        let all = self.regions.0.values().flatten().map(|it| (*it, self.latency(*it, node)));
        all.filter(|(_, latency)| *latency != Latency::default()).collect()
    }

    pub fn longest_latency(&self) -> Duration {
        let all = self.latencies.values().flat_map(BTreeMap::values);
        all.max().map_or(Duration::ZERO, |latency| latency.duration())
    }

    /// Words to follow the size of a testnet, if it has regions.
    pub fn summary(&self) -> String {
        let count = self.regions.0.len();
        let regions = format!(", over {count} region{}", if count == 1 { "" } else { "s" });
        let sort = if self.latencies_are_modelled { "modelled latencies" } else { "latencies" };
        match (count, self.latencies.len()) {
            (0, _) => String::new(),
            (_, 0) => regions,
            _ => format!("{regions} with {sort} of up to {:?}", self.longest_latency()),
        }
    }

    /// Names those of `nodes` that the latencies miss, which is most often an oversight.
    pub fn warning(&self, mut nodes: Vec<NodeName>) -> Option<String> {
        nodes.retain(|node| self.regions.of(*node).is_none());
        (!nodes.is_empty() && !self.latencies.is_empty())
            .then(|| format!("nodes in no region have no latency: {}", list(nodes)))
    }
}

fn read_regions(
    field: &Field,
    require_known: impl Fn(NodeName) -> Result<(), Problem>,
) -> Result<Regions, Problem> {
    if field.value.as_str().is_some_and(|text| normal_key(text) == "none") {
        return Ok(Regions::default());
    }
    field.as_table_of_lists("{ London = [\"v0\", \"v1\"], Tokyo = [\"v2\"] }", |table| {
        let mut regions = Regions::default();
        for (name, members) in table.entries() {
            check_name(&name, &regions).map_err(|cause| members.problem(cause))?;
            // TOML takes every key below `[regions]` for a part of it.
            let hint = "each key below [regions] is a region, so put other settings above it";
            let nodes: Vec<NodeName> = Read::read(&members)
                .map_err(|it| if members.value.is_array() { it } else { it.hint(hint) })?;
            if nodes.is_empty() {
                return Err(members.problem(format!("the region {name} has no node")));
            }
            for node in nodes {
                require_known(node).map_err(|problem| members.locate(problem))?;
                if let Some(other) = regions.of(node) {
                    return Err(members.problem(format!("{node} is in {other} already")));
                }
                regions.0.entry(name.clone()).or_default().push(node);
            }
        }
        Ok(regions)
    })
}

/// A name must do as one word of a list on a command line, and as a label in a table of numbers.
fn check_name(name: &str, others: &Regions) -> Result<(), String> {
    let is_allowed = |it: char| !it.is_control() && !",=".contains(it);
    let shown = quote(name);
    if others.0.len() == MOST_REGIONS {
        Err(format!("a testnet has at most {MOST_REGIONS} regions"))
    } else if name.len() > REGION_NAME_BYTES {
        Err(format!("a region's name has at most {REGION_NAME_BYTES} bytes, and {shown} has more"))
    } else if !name.chars().all(is_allowed) || !name.contains(char::is_alphabetic) {
        Err(format!("a region's name has a letter, and no `,`, `=` or control code, not {shown}"))
    } else if name.parse::<NodeName>().is_ok() {
        Err(format!("{shown} is a node's name, so it cannot be a region's"))
    } else if let Some(other) = others.find(name) {
        Err(format!("{shown} and {} are the same region", quote(other)))
    } else {
        Ok(())
    }
}

fn read_file(field: &Field, name: &str, regions: &Regions) -> Result<Latencies, Problem> {
    let path = field.path_beside(name);
    if !path.is_file() {
        let problem = field.problem(format!("there is no file {}", quote_path(&path)));
        return Err(problem.hint("`latencies` is \"world\", or the path of a CSV file"));
    }
    let text = amp_nodes::home::read_text(&path, FILE_BYTES).map_err(|it| field.problem(it))?;
    let file = path.display().to_string();
    let sheet = csv::Sheet::parse(&text, &file)?;
    tabulate(regions, |from, to| sheet.latency(from, to))
}

/// Unlike [`quote`], it keeps the end of a long path, which is what tells files apart.
fn quote_path(path: &std::path::Path) -> String {
    path.to_string_lossy().chars().take(1000).flat_map(char::escape_debug).collect()
}

/// Reads `{ London = { Tokyo = 104 } }`. A direction that is left out is as long as its opposite.
fn read_table(field: &Field, regions: &Regions) -> Result<Latencies, Problem> {
    let mut given: BTreeMap<[String; 2], Latency> = BTreeMap::new();
    for (from, row) in field.entries() {
        if !row.value.is_object() {
            return Err(row.expected("a table of milliseconds, such as { Tokyo = 104 }"));
        }
        for (to, cell) in row.entries() {
            let millis = match cell.value.as_f64() {
                Some(millis) => millis,
                None => Duration::read(&cell)?.as_secs_f64() * 1000.0,
            };
            let latency = Latency::try_from(millis).map_err(|cause| cell.problem(cause))?;
            if given.insert([region_key(&from), region_key(&to)], latency).is_some() {
                let (from, to) = (quote(&from), quote(&to));
                return Err(cell.problem(format!("the latency from {from} to {to} is given twice")));
            }
        }
    }
    let find = |from: &str, to: &str| given.get(&[region_key(from), region_key(to)]).copied();
    tabulate(regions, |from, to| {
        let latency = find(from, to).or(find(to, from)).or((from == to).then(Latency::default));
        latency.ok_or_else(|| field.problem(format!("there is no latency from {from} to {to}")))
    })
}
