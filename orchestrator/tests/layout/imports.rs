//! Finds which module of a crate names which other, from the tokens of its source.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The segments after `crate`.
pub type ItemPath = Vec<String>;

/// All but the code under `#[cfg(test)]`.
#[derive(Default)]
pub struct Crate {
    pub modules: BTreeSet<ItemPath>,
    /// Each path that a module spells out.
    mentions: Vec<(ItemPath, ItemPath)>,
    /// For each name that a `use` brings into a module, where it comes from.
    aliases: BTreeMap<ItemPath, ItemPath>,
}

impl Crate {
    /// `read` gives the text of a file, by its path from the crate's `src`.
    pub fn parse(read: &dyn Fn(&Path) -> Option<String>) -> Self {
        let mut parsed = Self::default();
        parsed.file(&[], read);
        parsed
    }

    /// Pairs of a module and one that it uses. A re-export counts for the item's own module.
    pub fn imports(&self) -> BTreeSet<(ItemPath, ItemPath)> {
        self.mentions.iter().map(|(from, path)| (from.clone(), self.owner(path))).collect()
    }

    fn owner(&self, path: &[String]) -> ItemPath {
        let depth = (0..=path.len()).rfind(|depth| self.modules.contains(&path[..*depth])).unwrap();
        match path.get(..=depth).and_then(|item| self.aliases.get(item)) {
            Some(origin) => self.owner(&[origin, &path[depth + 1..]].concat()),
            None => path[..depth].to_vec(),
        }
    }

    fn file(&mut self, module: &[String], read: &dyn Fn(&Path) -> Option<String>) {
        let stem = module.join("/");
        let names = match module {
            [] => vec!["lib.rs".into()],
            _ => vec![format!("{stem}.rs"), format!("{stem}/mod.rs")],
        };
        let text = names.iter().find_map(|name| read(Path::new(name)));
        let tokens = text.unwrap_or_else(|| panic!("no file for {stem}")).parse().unwrap();
        self.modules.insert(module.to_vec());
        self.scan(tokens, module, read);
    }

    fn scan(
        &mut self,
        tokens: TokenStream,
        module: &[String],
        read: &dyn Fn(&Path) -> Option<String>,
    ) {
        let tokens: Vec<TokenTree> = tokens.into_iter().collect();
        let (mut rest, mut previous) = (&tokens[..], String::new());
        while let [token, after @ ..] = rest {
            let word = if let TokenTree::Group(_) = token { "".into() } else { token.to_string() };
            let child = |name: &TokenTree| [module, &[name.to_string()]].concat();
            rest = match (word.as_str(), token, after) {
                ("#", _, [attribute, ..]) if is_cfg_test(attribute) => skip_item(after),
                ("mod", _, [name, TokenTree::Group(body), after @ ..]) => {
                    self.modules.insert(child(name));
                    self.scan(body.stream(), &child(name), read);
                    after
                }
                ("mod", _, [name, after @ ..]) => {
                    self.file(&child(name), read);
                    after
                }
                (_, TokenTree::Group(group), _) => {
                    self.scan(group.stream(), module, read);
                    after
                }
                (_, TokenTree::Ident(_), _) if self.starts_path(rest, module) => {
                    self.path(rest, module.to_vec(), module, previous == "use")
                }
                _ => after,
            };
            previous = word;
        }
    }

    fn starts_path(&self, tokens: &[TokenTree], module: &[String]) -> bool {
        let first = tokens[0].to_string();
        after_separator(&tokens[1..]).is_some()
            && (["crate", "super", "self"].contains(&first.as_str())
                || self.modules.contains(&[module, &[first]].concat()))
    }

    /// Reads a path, or a tree of them, that continues `path`. Returns the tokens after it.
    fn path<'a>(
        &mut self,
        tokens: &'a [TokenTree],
        mut path: ItemPath,
        module: &[String],
        is_use: bool,
    ) -> &'a [TokenTree] {
        let [first, rest @ ..] = tokens else { return tokens };
        match (first, first.to_string().as_str()) {
            (TokenTree::Group(group), _) => {
                let inner: Vec<TokenTree> = group.stream().into_iter().collect();
                for branch in inner.split(|token| token.to_string() == ",") {
                    self.path(branch, path.clone(), module, is_use);
                }
                return rest;
            }
            (_, "crate") => path.clear(),
            (_, "super") => drop(path.pop()),
            (_, "self") => {}
            (_, name) => path.push(name.into()),
        }
        if let Some(rest) = after_separator(rest) {
            return self.path(rest, path, module, is_use);
        }
        if let (true, Some(name)) = (is_use, path.last()) {
            self.aliases.insert([module, std::slice::from_ref(name)].concat(), path.clone());
        }
        self.mentions.push((module.to_vec(), path));
        rest
    }
}

fn after_separator(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    match tokens {
        [TokenTree::Punct(a), TokenTree::Punct(b), rest @ ..] => {
            (a.as_char() == ':' && b.as_char() == ':').then_some(rest)
        }
        _ => None,
    }
}

fn is_cfg_test(attribute: &TokenTree) -> bool {
    ["[cfg(test)]", "[test]"].contains(&attribute.to_string().replace(' ', "").as_str())
}

/// An item ends with its first semicolon or block.
fn skip_item(tokens: &[TokenTree]) -> &[TokenTree] {
    let is_end = |token: &TokenTree| match token {
        TokenTree::Group(group) => group.delimiter() == Delimiter::Brace,
        other => other.to_string() == ";",
    };
    tokens.iter().position(is_end).map_or(&[], |end| &tokens[end + 1..])
}
