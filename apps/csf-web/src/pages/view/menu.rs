//! The navigation menu, which lists the pages that a user may see.

use super::link::Link;
use crate::accounts::{Group, User};

struct MenuItem {
    group: Group,
    href: &'static str,
    text: &'static str,
}

const fn item(group: Group, href: &'static str, text: &'static str) -> MenuItem {
    MenuItem { group, href, text }
}

static ITEMS: [MenuItem; 13] = [
    item(Group::User, "/user/cases", "My cases"),
    item(Group::System, "/system/cases", "Open cases"),
    item(Group::Admin, "/console", "Overview"),
    item(Group::Admin, "/console/events", "Events"),
    item(Group::Admin, "/console/jobs", "Jobs"),
    item(Group::Admin, "/console/dead", "Dead letters"),
    item(Group::Admin, "/console/queues", "Queues"),
    item(Group::Admin, "/console/silences", "Silences"),
    item(Group::Admin, "/console/teams", "Teams"),
    item(Group::Admin, "/console/routes", "Routes"),
    item(Group::Admin, "/console/explain", "Explain"),
    item(Group::Admin, "/console/tables", "Tables"),
    item(Group::Admin, "/console/audit", "Audit trail"),
];

pub(super) struct MenuSection {
    pub(super) heading: &'static str,
    pub(super) links: Vec<Link>,
}

/// Returns the menu that a user sees on the page at `path`.
pub(super) fn menu_for(user: &User, path: &str) -> Vec<MenuSection> {
    let allowed = Vec::from_iter(
        ITEMS
            .iter()
            .filter(|item| user.groups.contains(&item.group)),
    );
    // These pages have no item of their own, and belong to "Tables".
    let is_under_tables =
        path.starts_with("/console/import") || path.starts_with("/console/profiles");
    let path = if is_under_tables {
        "/console/tables"
    } else {
        path
    };
    // The last match wins, since "/console" is a prefix of the items after it.
    let current = allowed.iter().rfind(|item| path.starts_with(item.href));

    let mut sections: Vec<MenuSection> = Vec::new();
    for item in &allowed {
        let heading = match item.group {
            Group::User | Group::System => "Helpdesk",
            Group::Admin => "Console",
        };
        let is_current = current.is_some_and(|current| current.href == item.href);
        let link = Link::new(item.text, item.href).current_if(is_current);
        match sections.last_mut() {
            Some(section) if section.heading == heading => section.links.push(link),
            _ => sections.push(MenuSection {
                heading,
                links: vec![link],
            }),
        }
    }
    sections
}

/// Returns the path of the page on which a user starts.
pub(crate) fn home_of(user: &User) -> &'static str {
    if user.groups.contains(&Group::Admin) {
        "/console"
    } else if user.groups.contains(&Group::System) {
        "/system/cases"
    } else {
        "/user/cases"
    }
}
