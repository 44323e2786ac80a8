//! Looks for one bug: with `explore`, and with the script library on the simulator.
//!
//! A failure counts only if the same seed or script passes with the bug off.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use serde_json::Value as Json;

use crate::{Result, catalogue::Bug, plant::VARIABLE};

/// A bug can make a node loop without its virtual clock moving.
const COMMAND_TIME: Duration = Duration::from_secs(20 * 60);

pub struct Hunt {
    pub program: PathBuf,
    pub scripts: Vec<PathBuf>,
    /// Where each bug gets a directory for its failing scripts and runs.
    pub out: PathBuf,
    pub seeds: u64,
    pub is_shrinking: bool,
}

impl Hunt {
    /// Says how the bug was found, if it was.
    pub fn find(&self, bug: &Bug) -> Result<Option<String>> {
        let dir = self.out.join(&bug.name);
        if dir.exists() {
            fs::remove_dir_all(&dir)?;
        }
        fs::create_dir_all(&dir)?;
        let is_expected = |path: &&PathBuf| Some(name_of(path)) == bug.script;
        let (expected, others): (Vec<&PathBuf>, _) = self.scripts.iter().partition(is_expected);
        if let Some(found) = self.by_scripts(&bug.name, &expected, &dir)? {
            return Ok(Some(found));
        }
        if let Some(script) = &bug.script {
            eprintln!("warning: the script {script} no longer finds {}", bug.name);
        }
        match self.by_search(&bug.name, &dir)? {
            None => self.by_scripts(&bug.name, &others, &dir),
            found => Ok(found),
        }
    }

    fn by_search(&self, bug: &str, dir: &Path) -> Result<Option<String>> {
        let explore = |bug: &str, seeds: String, is_shrinking: bool| {
            let mut arguments = vec!["explore", "--fail-fast", "--seeds", &seeds, "--out", "."];
            arguments.extend((!is_shrinking).then_some("--no-shrink"));
            self.call(bug, &arguments, dir).map(|report| report["found"][0].clone())
        };
        let mut first: u64 = 1;
        while first <= self.seeds {
            let found = explore(bug, format!("{first}..{}", self.seeds), self.is_shrinking)?;
            let Some(seed) = found["seeds"][0].as_u64() else { break };
            if !explore("", seed.to_string(), false)?.is_null() {
                eprintln!("warning: seed {seed} fails with no bug planted");
                first = seed + 1;
                continue;
            }
            let text = |key: &str| found[key].as_str().unwrap_or_default();
            let how = format!("Seed {seed}, as `{}`", text("kind"));
            if !self.is_shrinking {
                return Ok(Some(how));
            }
            let verdict = |bug: &str| self.verdict(bug, Path::new(text("script")), dir);
            if verdict(bug)? == "pass" || verdict("")? == "fail" {
                return Err(format!("{how}, but its script does not tell the bug from none").into());
            }
            return Ok(Some(format!("{how}; shrinks to {} steps", found["steps"])));
        }
        Ok(None)
    }

    fn by_scripts(&self, bug: &str, scripts: &[&PathBuf], dir: &Path) -> Result<Option<String>> {
        for script in scripts {
            // A script whose fault draws no refusal ends without a verdict, which also stops CI.
            if self.verdict(bug, script, dir)? != "pass" {
                if self.verdict("", script, dir)? == "pass" {
                    return Ok(Some(format!("Script `{}`", name_of(script))));
                }
                eprintln!("warning: {} does not pass with no bug planted", name_of(script));
            }
        }
        Ok(None)
    }

    fn verdict(&self, bug: &str, script: &Path, dir: &Path) -> Result<String> {
        let report = self.call(bug, &["run", &script.to_string_lossy(), "--engine", "sim"], dir)?;
        Ok(report["verdict"].as_str().ok_or("`run` gave no verdict")?.into())
    }

    /// Runs the program in `dir` with `bug` on, and returns its report.
    fn call(&self, bug: &str, arguments: &[&str], dir: &Path) -> Result<Json> {
        let (report, log) = (dir.join("report.json"), dir.join("stderr.txt"));
        let mut command = Command::new(&self.program);
        command.args(arguments).arg("--json").env(VARIABLE, bug).current_dir(dir);
        command.stdin(Stdio::null()).stdout(fs::File::create(&report)?);
        let (mut child, began) = (command.stderr(fs::File::create(&log)?).spawn()?, Instant::now());
        let called = arguments.join(" ");
        while child.try_wait()?.is_none() {
            if began.elapsed() > COMMAND_TIME {
                child.kill().and_then(|()| child.wait())?;
                return Err(format!("`{called}` did not end in {COMMAND_TIME:?}").into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        let report: Option<Json> = serde_json::from_slice(&fs::read(report)?).ok();
        let report = report.filter(|it| it["verdict"].is_string());
        report.ok_or_else(|| format!("`{called}` gave no report; see {}", log.display()).into())
    }
}

fn name_of(script: &Path) -> String {
    script.file_stem().unwrap_or_default().to_string_lossy().into()
}
