//! The flags that say where nodes run, and which binaries they are. `up`, `run` and `explore` share
//! them.

use std::path::{Path, PathBuf};

use clap::{
    Args,
    builder::{NonEmptyStringValueParser, PossibleValue, PossibleValuesParser, TypedValueParser},
};

use crate::{
    console::shell_word,
    engines::{ENGINES, kubernetes},
    failure::Failure,
    scripts::engine::EngineKind,
    spec::{
        input::Document,
        placement::{MOST_RELEASES, Namespace, Placement},
        pods::PodSettings,
        release::Release,
    },
};

const KUBERNETES: &str = "With --engine kubernetes";

#[derive(Args)]
pub struct PlacementFlags {
    /// A release that the `release` key and the `upgrade` step may name. Give it once for each
    #[arg(long, value_name = "NAME=BINARY_OR_IMAGE", value_parser = parse_release)]
    release: Vec<(Release, String)>,
    /// The image of this binary
    #[arg(long, help_heading = KUBERNETES, value_parser = NonEmptyStringValueParser::new())]
    image: Option<String>,
    /// A context of kubectl [default: the current one]
    #[arg(long, help_heading = KUBERNETES, value_parser = NonEmptyStringValueParser::new())]
    context: Option<String>,
    /// Where the pods go [default: the context's]
    #[arg(long, help_heading = KUBERNETES, value_parser = NonEmptyStringValueParser::new())]
    namespace: Option<String>,
    /// A TOML file with the pods' requests, limits, node selector and tolerations
    #[arg(long, help_heading = KUBERNETES, value_name = "FILE")]
    pods: Option<PathBuf>,
}

fn parse_release(text: &str) -> Result<(Release, String), String> {
    let parts = text.split_once('=').filter(|(_, source)| !source.is_empty());
    let (name, source) =
        parts.ok_or("expected a name and what it is, such as old=./amp-testnet")?;
    match name.parse::<Release>()? {
        name if name.is_this() => Err(format!("\"{name}\" is the name of this binary")),
        name => Ok((name, source.into())),
    }
}

/// Reads the name of one of `kinds`.
pub fn engine_parser(
    kinds: impl IntoIterator<Item = &'static EngineKind>,
) -> impl TypedValueParser<Value = &'static EngineKind> {
    let names = kinds.into_iter().map(|kind| PossibleValue::new(kind.name).help(kind.about));
    PossibleValuesParser::new(names)
        .try_map(|name| ENGINES.iter().find(|kind| kind.name == name).ok_or("no such engine"))
}

impl PlacementFlags {
    /// Those for Kubernetes that were given.
    fn for_kubernetes(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let texts =
            [("image", &self.image), ("context", &self.context), ("namespace", &self.namespace)];
        let texts = texts.into_iter().filter_map(|(flag, it)| Some((flag, it.as_ref()?.as_ref())));
        texts.chain(self.pods.as_deref().map(|path| ("pods", path)))
    }

    /// The flags that choose `engine` and this placement again, each after a space.
    pub fn repeat(&self, engine: &EngineKind, default: &EngineKind) -> String {
        let name = (engine != default).then(|| format!(" --engine {}", engine.name));
        let flag = |(flag, value): (&str, &Path)| format!(" --{flag} {}", shell_word(value));
        let releases = self.release.iter().map(|(name, source)| format!("{name}={source}"));
        let releases = releases.map(|it| flag(("release", it.as_ref())));
        name.into_iter().chain(self.for_kubernetes().map(flag)).chain(releases).collect()
    }

    /// Checks all that can be told before anything starts: that `engine` takes these flags, that
    /// they give each of the `named` releases, and that the place can be used.
    pub async fn prepare<'a>(
        &self,
        engine: &EngineKind,
        named: impl IntoIterator<Item = &'a Release>,
    ) -> Result<Placement, Failure> {
        let mut placement = self.read(engine)?;
        for release in named.into_iter().filter(|release| !release.is_this()) {
            if engine.has_virtual_clock {
                return Err(crate::engines::sim::no_other_release(release));
            }
            placement.require(release)?;
        }
        (engine.prepare)(&mut placement).await.map(|()| placement)
    }

    fn read(&self, engine: &EngineKind) -> Result<Placement, Failure> {
        match (*engine == kubernetes::KIND, self.for_kubernetes().next()) {
            (true, _) if self.image.is_none() => {
                return Err(Failure::input(
                    "--engine kubernetes needs --image, an image of this binary",
                ));
            }
            (false, Some((flag, _))) => {
                return Err(Failure::input(format!("--{flag} goes with --engine kubernetes")));
            }
            _ => {}
        }
        let (context, name) = (self.context.clone(), self.namespace.clone());
        let mut placement = Placement {
            image: self.image.clone().unwrap_or_default(),
            namespace: Namespace { context, server: None, name },
            ..Placement::default()
        };
        if let Some(path) = &self.pods {
            placement.pods = PodSettings::read(&Document::load(path)?.root())?;
        }
        if self.release.len() > MOST_RELEASES {
            return Err(Failure::input(format!("give at most {MOST_RELEASES} releases")));
        }
        for (name, source) in &self.release {
            if placement.releases.insert(name.clone(), source.clone()).is_some() {
                return Err(Failure::input(format!("--release {name} is given twice")));
            }
        }
        Ok(placement)
    }
}
