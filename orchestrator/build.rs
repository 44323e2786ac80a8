//! Lists the files under `bundled/`, so that a new testnet or script needs no line of code.
//!
//! `bundled/` holds links to the repository's top level. `cargo package` copies what they point to.

use std::{env, error::Error, fmt::Write, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    let package = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    let mut code = String::new();
    for (constant, folder) in [("TESTNETS", "testnets"), ("SCRIPTS", "fault-scripts")] {
        println!("cargo::rerun-if-changed=bundled/{folder}");
        let folder = package.join("bundled").join(folder);
        let mut files: Vec<(String, String)> = Vec::new();
        for entry in fs::read_dir(&folder).map_err(|it| format!("{}: {it}", folder.display()))? {
            let entry = entry?;
            if let Some(name) = entry.file_name().to_str().and_then(|it| it.strip_suffix(".toml")) {
                files.push((name.into(), fs::read_to_string(entry.path())?));
            }
        }
        files.sort();
        writeln!(code, "const {constant}: &[(&str, &str)] = &{files:?};")?;
    }
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("bundled.rs"), code)?)
}
