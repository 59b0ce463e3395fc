//! Writes the manual's page of commands from their definitions.

use clap::{Arg, Command, CommandFactory};

const INTRODUCTION: &str = "\
# Commands

```sh
rescind revoke --user jane --reason \"laptop stolen\" --wait
```

Every command reads `rescind.toml`, or the file that `--config FILE` or `RESCIND_CONFIG` names.
It exits with 0 if it has done what was asked, with 2 for a mistake in the flags or the [configuration](configuration.md), and otherwise with 1.

<!-- Made from the commands' definitions: see CONTRIBUTING.md. -->
";

/// A command's global flags are listed once, and not again under its subcommands.
fn describe(command: &Command, inherited: &[&Arg], page: &mut String) {
    let name = command.get_bin_name().unwrap();
    let level = "#".repeat(name.split(' ').count());
    *page += &format!("\n{level} `{name}`\n\n{}.\n", command.get_about().unwrap());

    let all = Vec::from_iter(command.get_arguments());
    let mut rows = String::new();
    for argument in &all {
        let is_inherited = inherited
            .iter()
            .any(|other| other.get_id() == argument.get_id());
        if !is_inherited && !argument.is_hide_set() {
            rows += &format!(
                "| `{}` | {} |\n",
                cell(&argument.to_string()),
                cell(&meaning(argument))
            );
        }
    }
    if !rows.is_empty() {
        *page += &format!("\n| Argument | Meaning |\n|---|---|\n{rows}");
    }
    for subcommand in subcommands(command) {
        describe(subcommand, &all, page);
    }
}

fn meaning(argument: &Arg) -> String {
    let help = argument
        .get_help()
        .unwrap_or_else(|| panic!("{argument} has no help"));
    let mut meaning = help.to_string();
    let values = argument.get_possible_values();
    if argument.get_action().takes_values()
        && !values.is_empty()
        && !argument.is_hide_possible_values_set()
    {
        let names = Vec::from_iter(values.iter().map(|value| value.get_name()));
        meaning += &format!(". One of `{}`", names.join("`, `"));
    }
    if let Some(variable) = argument.get_env() {
        meaning += &format!(". Also from `{}`", variable.display());
    }
    meaning
}

fn subcommands(command: &Command) -> impl Iterator<Item = &Command> {
    command
        .get_subcommands()
        .filter(|command| command.get_name() != "help")
}

fn cell(text: &str) -> String {
    text.replace('|', "\\|")
}

#[test]
fn the_page_of_commands_is_up_to_date() {
    let mut rescind = crate::Cli::command();
    rescind.build();
    let everywhere = Vec::from_iter(rescind.get_arguments());
    let mut page = INTRODUCTION.to_owned();
    for command in subcommands(&rescind) {
        describe(command, &everywhere, &mut page);
    }
    crate::generated::assert_is_stored("docs/reference/commands.md", &page);
}
