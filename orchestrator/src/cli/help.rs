//! The examples under each command's `--help`, and `completions`.

use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use serde_json::json;

use super::{Cli, CommandResult, Context};
use crate::failure::Verdict;

/// For the commands that bring no examples of their own.
const EXAMPLES: &[(&str, &[&str])] = &[
    (
        "up",
        &[
            "--n 7 --f 2",
            "--config weighted --duration 10s",
            "--detach --load 0 --fresh",
            "--engine kubernetes --image registry.example/amp-testnet:1 --namespace tests",
        ],
    ),
    ("status", &["", "--json --dir my-net"]),
    ("logs", &["v0", "-f"]),
    ("down", &["", "--dir my-net"]),
    ("audit", &["", "--json --dir my-net"]),
    ("report", &["", "--dir my-net --out report.html"]),
    (
        "tx",
        &[
            "transfer alice bob 5 --wait",
            "transfer alice bob 5 --fee 40 --via p1",
            r#"send '{"data":"c0ffee"}' --wait"#,
        ],
    ),
    (
        "explore",
        &[
            "--seeds 1..20000 --out found",
            "--config weighted --duration 10m --junit out.xml",
            "--bound paper --seeds 1..20000 --fail-fast",
            "--seeds 1..10 --engine process",
        ],
    ),
    (
        "run",
        &[
            "partition-heal",
            "twin --engine sim --seed 7",
            "twin --engine sim --seeds 1..20",
            "fault-scripts/*.toml --junit out.xml --dir runs",
            "my-upgrade.toml --release old=./amp-testnet-0.1",
        ],
    ),
    ("check", &["my-script.toml", "testnets/*.toml --json"]),
    ("list", &["", "--json"]),
    ("show", &["partition-heal > my-script.toml", "ring --testnet"]),
    ("init", &["--n 4 --dir my-net"]),
    ("node", &["--home my-net/nodes/v0"]),
    (
        "completions",
        &[
            "bash > ~/.local/share/bash-completion/completions/amp-testnet",
            "zsh > ~/.zfunc/_amp-testnet",
            "fish > ~/.config/fish/completions/amp-testnet.fish",
        ],
    ),
];

/// The whole command line, with its examples.
pub(super) fn command() -> Command {
    Cli::command().mut_subcommands(|command| {
        let examples = EXAMPLES.iter().find(|(name, _)| *name == command.get_name());
        let Some((name, examples)) = examples.filter(|_| command.get_after_help().is_none()) else {
            return command;
        };
        let line = |rest: &&str| format!("\n  amp-testnet {name} {rest}").trim_end().to_owned();
        command.after_help(format!("Examples:{}", examples.iter().map(line).collect::<String>()))
    })
}

/// Parses the command line, or exits. A complaint quotes the words as they are, so it is made from
/// escaped ones.
pub(super) fn matches() -> clap::ArgMatches {
    command().try_get_matches().unwrap_or_else(|error| {
        let words = std::env::args_os().map(|word| amp_nodes::text::escape_line(word.display()));
        command().try_get_matches_from(words).err().unwrap_or(error).exit()
    })
}

#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

pub(super) fn completions(
    &Completions { shell }: &Completions,
    context: &Context,
) -> CommandResult {
    // The generator panics if it cannot write, so it is kept away from the pipe.
    let mut script: Vec<u8> = Vec::new();
    clap_complete::generate(shell, &mut command(), "amp-testnet", &mut script);
    let script = String::from_utf8_lossy(&script);
    context.report(&json!({"shell": shell.to_string(), "script": script}), script.trim_end());
    Ok(Verdict::Pass)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_in_the_help_parses() {
        let root = command();
        let helps = root.get_subcommands().chain([&root]).filter_map(Command::get_after_help);
        let helps: String = helps.map(|help| format!("{help}\n")).collect();
        let examples: Vec<&str> =
            helps.lines().filter(|it| it.starts_with("  amp-testnet ")).collect();
        assert!(examples.len() > EXAMPLES.len());
        for example in examples {
            // A remark follows two spaces, and a redirection is the shell's.
            let words = example.trim().split("  ").next().unwrap().split(' ');
            let parsed = command().try_get_matches_from(words.take_while(|word| *word != ">"));
            assert!(parsed.is_ok(), "{example}: {}", parsed.unwrap_err());
        }
    }
}
