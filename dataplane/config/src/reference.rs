//! The tables of settings in the manual.

use crate::setting::{Change, Setting};
use crate::settings::{HONOURED, IGNORED, LACKING};

/// Every setting, in Markdown.
pub fn reference() -> String {
    let mut lines = Vec::new();
    for subject in HONOURED {
        lines.push(format!("## {}\n", subject.title));
        lines.push("| Setting | Default | Values | CONFIG SET | Meaning |\n|---|---|---|---|---|".into());
        lines.extend(subject.settings.iter().map(honoured_row));
        lines.push(String::new());
    }
    lines.push("## Refused unless off\n\n| Setting | Accepted | Reason |\n|---|---|---|".into());
    for subject in LACKING {
        lines.extend(subject.settings.iter().map(|setting| {
            let accepted: Vec<_> = [&setting.default].into_iter().chain(setting.harmless).copied().map(code).collect();
            format!("| {} | {} | {} |", names(setting), accepted.join(", "), subject.title)
        }));
    }
    lines.push("\n## Accepted without effect\n\n| Reason | Settings |\n|---|---|".into());
    for subject in IGNORED {
        let settings: Vec<_> = subject.settings.iter().map(names).collect();
        lines.push(format!("| {} | {} |", subject.title, settings.join(", ")));
    }
    lines.join("\n") + "\n"
}

fn honoured_row(setting: &Setting) -> String {
    let change = match setting.change {
        Change::Live => "yes",
        Change::Fixed => "no",
        Change::Protected => "protected",
    };
    let doc = setting.field.map_or("", |field| field.doc.trim());
    format!("| {} | {} | {} | {change} | {doc} |", names(setting), code(setting.default), setting.syntax.allowed())
}

fn names(setting: &Setting) -> String {
    let old: String = setting.old_names.iter().map(|name| format!(" (`{name}`)")).collect();
    code(setting.name) + &old
}

fn code(value: &str) -> String {
    if value.is_empty() { "empty".into() } else { format!("`{value}`") }
}
