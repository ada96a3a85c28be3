//! The top-level modules of each library crate depend on each other in one direction only.
//!
//! A module depends on another if its code names that module by a path from the crate's root, or
//! names an item that the root re-exports from it. Unit tests do not count.

mod source;

use csf_testkit::programs::workspace;
use csf_testkit::scratch;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

/// For each top-level module, the modules that it depends on. Each dependency has one example, such
/// as `queue/mod.rs uses crate::Error`.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

fn entries(folder: &Path) -> Vec<PathBuf> {
    let listing = fs::read_dir(folder).unwrap();
    let mut paths: Vec<_> = listing.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn stem(path: &Path) -> &str {
    path.file_stem().unwrap().to_str().unwrap()
}

/// Returns the Rust files at or below `path`, except those of a module that is named `tests`.
fn rust_files(path: &Path) -> Vec<PathBuf> {
    if stem(path) == "tests" {
        Vec::new()
    } else if path.is_dir() {
        entries(path)
            .iter()
            .flat_map(|entry| rust_files(entry))
            .collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        vec![path.to_owned()]
    } else {
        Vec::new()
    }
}

/// Returns the Rust files of each top-level module.
fn files_by_module(src: &Path) -> BTreeMap<String, Vec<PathBuf>> {
    let mut modules = BTreeMap::<String, Vec<PathBuf>>::new();
    for entry in entries(src) {
        let name = stem(&entry);
        if !matches!(name, "lib" | "main" | "bin") {
            modules
                .entry(name.into())
                .or_default()
                .extend(rust_files(&entry));
        }
    }
    modules
}

/// Maps each module, and each item that `lib.rs` re-exports, to the module that defines it.
fn owners_by_name(src: &Path, modules: &[&str]) -> BTreeMap<String, String> {
    let mut owners = BTreeMap::new();
    let root = fs::read_to_string(src.join("lib.rs")).unwrap();
    for path in source::paths(&root) {
        let module = match path.segments[..] {
            ["crate" | "self" | "super", module, ..] | [module, ..] => module,
            [] => continue,
        };
        if modules.contains(&module) {
            owners.insert(path.local_name.to_owned(), module.to_owned());
        }
    }
    for module in modules {
        owners.insert(module.to_string(), module.to_string());
    }
    owners
}

/// Returns the part of a path that follows the crate's root, or `None` if the path does not lead
/// through the root. `file` is the file that holds the path, relative to `src`.
fn below_root<'s, 'a>(segments: &'s [&'a str], file: &Path) -> Option<&'s [&'a str]> {
    let mut depth = file.components().count();
    if file.ends_with("mod.rs") {
        depth -= 1;
    }
    let through_crate = segments.strip_prefix(&["crate"][..]);
    through_crate.or(segments.strip_prefix(vec!["super"; depth].as_slice()))
}

fn dependency_graph(src: &Path) -> Graph {
    let files_by_module = files_by_module(src);
    let modules: Vec<_> = files_by_module.keys().map(String::as_str).collect();
    let owners = owners_by_name(src, &modules);

    let mut graph = Graph::new();
    for (module, files) in &files_by_module {
        let dependencies = graph.entry(module.clone()).or_default();
        for file in files {
            let text = fs::read_to_string(file).unwrap();
            let file = file.strip_prefix(src).unwrap();
            for path in source::paths(&text) {
                let name = match below_root(&path.segments, file) {
                    // An `internal` module that is written inside `lib.rs` only re-exports.
                    Some(["internal", name, ..]) if !modules.contains(&"internal") => name,
                    Some([name, ..]) => name,
                    _ => continue,
                };
                if let Some(owner) = owners.get(*name)
                    && owner != module
                {
                    let example = format!("{} uses {}", file.display(), path.segments.join("::"));
                    dependencies.entry(owner.clone()).or_insert(example);
                }
            }
        }
    }
    graph
}

/// Returns the modules of the shortest cycle through `start`, which is both the first and the last.
fn shortest_cycle<'a>(graph: &'a Graph, start: &'a str) -> Option<Vec<&'a str>> {
    let mut visited = BTreeSet::new();
    let mut chains = VecDeque::from([vec![start]]);
    while let Some(chain) = chains.pop_front() {
        let last = *chain.last().unwrap();
        for next in graph[last].keys() {
            let mut longer = chain.clone();
            longer.push(next);
            if next == start {
                return Some(longer);
            }
            if visited.insert(next) {
                chains.push_back(longer);
            }
        }
    }
    None
}

/// Describes the cycles in the crate whose sources are in `src`. Every module that is part of a
/// cycle appears in at least one description.
fn describe_cycles(src: &Path) -> Vec<String> {
    let graph = dependency_graph(src);
    let mut reported_modules = BTreeSet::new();
    let mut descriptions = Vec::new();
    for module in graph.keys() {
        if reported_modules.contains(module.as_str()) {
            continue;
        }
        let Some(cycle) = shortest_cycle(&graph, module) else {
            continue;
        };
        let mut description = cycle.join(" -> ");
        for [user, used] in cycle.array_windows() {
            description += &format!("\n    {}", graph[*user][*used]);
        }
        descriptions.push(description);
        reported_modules.extend(cycle);
    }
    descriptions
}

#[test]
fn no_library_crate_has_a_cycle_of_modules() {
    let mut crates = [entries(workspace()), entries(&workspace().join("apps"))].concat();
    crates.retain(|folder| folder.join("src/lib.rs").is_file());
    assert!(crates.contains(&workspace().join("csf-core")));
    assert!(crates.contains(&workspace().join("apps/csf-web")));

    let mut report = String::new();
    for folder in &crates {
        for cycle in describe_cycles(&folder.join("src")) {
            report += &format!("{}: {cycle}\n", stem(folder));
        }
    }
    assert!(
        report.is_empty(),
        "these modules import each other in a circle; move what they share into a module below \
         them:\n{report}"
    );
}

/// Describes the cycles of a made-up crate, which is given as file names with their contents.
fn cycles_in(files: &[(&str, &str)]) -> Vec<String> {
    let src = scratch();
    for (name, content) in files {
        let path = src.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    describe_cycles(src.path())
}

#[test]
fn a_cycle_is_found_and_named() {
    let cycles = cycles_in(&[
        ("lib.rs", "pub use b::{Other, Inner as Renamed};"),
        ("a.rs", "use crate::{leaf::{X, Y}, Renamed};"),
        ("b/mod.rs", "mod deep;"),
        ("b/deep.rs", "fn f() { crate::c::g(); }"),
        ("c.rs", "use super::a::Z;"),
        ("leaf.rs", ""),
        ("outside.rs", "use crate::a;"),
    ]);
    let expected = [
        "a -> b -> c -> a",
        "    a.rs uses crate::Renamed",
        "    b/deep.rs uses crate::c::g",
        "    c.rs uses super::a::Z",
    ];
    assert_eq!(cycles, [expected.join("\n")]);
}

#[test]
fn a_cycle_through_the_internal_module_is_found() {
    let cycles = cycles_in(&[
        ("lib.rs", "pub mod internal { pub use crate::b::Shared; }"),
        ("a.rs", "use crate::internal::Shared;"),
        ("b.rs", "use crate::a;"),
    ]);
    assert_eq!(cycles.len(), 1);
}

#[test]
fn comments_literals_and_unit_tests_are_no_dependencies() {
    let mentions_of_a = r##"
        /// See [`crate::a`].
        /* crate::a */
        const QUOTE: char = '"';
        const TEXT: &'static str = "\" crate::a \\";
        const RAW: &str = r#"" crate::a "#;
        #[cfg(test)]
        mod tests {
            fn f() { let _ = ['}', '\'']; }
            use crate::a;
        }
    "##;
    let cycles_with = |b: &str| {
        cycles_in(&[
            ("lib.rs", ""),
            ("a.rs", "use crate::b;"),
            ("b/mod.rs", b),
            ("b/sibling.rs", "use super::a;"),
            ("b/tests.rs", "use crate::a;"),
        ])
    };
    assert_eq!(cycles_with(mentions_of_a), Vec::<String>::new());
    // The code that follows them is still read.
    assert_eq!(
        cycles_with(&format!("{mentions_of_a} use crate::a;")).len(),
        1
    );
}
