use csf_data_access::FlatFile;
use csf_data_access::internal::confine;
use csf_testkit::scratch;

#[test]
fn lines_are_appended_read_searched_and_updated() {
    let folder = scratch();
    let file = FlatFile::new(folder.path().join("a/b.txt"));
    file.append_all(["one\t1", "two\nlines"]).unwrap();
    assert_eq!(file.read().unwrap(), ["one\t1", "two\\nlines"]);
    assert_eq!(file.update(|lines| lines.remove(0)).unwrap(), "one\t1");
    file.append("three").unwrap();
    assert_eq!(
        file.search(|line| line.starts_with("th")).unwrap(),
        ["three"]
    );
    std::fs::write(file.path(), "\u{feff}a\r\nb\rc").unwrap();
    assert_eq!(file.read().unwrap(), ["a", "b", "c"]);
}

#[test]
fn appends_and_updates_at_once_lose_nothing() {
    let folder = scratch();
    let file = FlatFile::new(folder.path().join("shared.txt"));
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for _ in 0..50 {
                    file.append("appended").unwrap();
                }
            });
            scope.spawn(|| {
                for _ in 0..50 {
                    file.update(|lines| lines.push("updated".into())).unwrap();
                }
            });
        }
    });
    assert_eq!(file.read().unwrap().len(), 200);
}

#[test]
fn no_path_leaves_its_roots() {
    let folder = scratch();
    let site = folder.path();
    let logs = site.join("logs");
    std::fs::create_dir(&logs).unwrap();
    std::os::unix::fs::symlink(site, logs.join("up")).unwrap();
    std::os::unix::fs::symlink(site.join("nowhere"), logs.join("dangling")).unwrap();
    let confined = |path: &str| {
        confine(path, site, std::slice::from_ref(&logs)).map_err(|error| error.to_string())
    };
    for path in [
        "logs/new/a.log",
        "./logs/x/../new/a.log",
        "logs\\new\\a.log",
        logs.join("new/a.log").to_str().unwrap(),
    ] {
        assert_eq!(
            confined(path).unwrap(),
            logs.canonicalize().unwrap().join("new/a.log")
        );
    }
    for path in [
        "a.log",
        "logs",
        "logs/../a.log",
        "logs2/a.log",
        "logs/up/a.log",
        "logs/x/../up/a",
        "logs/dangling",
        "/a.log",
        "D:/logs/a.log",
    ] {
        let error = confined(path).unwrap_err();
        assert!(error.contains("notification.file_roots"), "{path}: {error}");
    }
}
