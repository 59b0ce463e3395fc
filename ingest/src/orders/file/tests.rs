//! Files as people and their tools save them, and what is read from each.

use super::*;

fn select(columns: &[&str], conditions: &[&str]) -> Selection {
    Selection {
        columns: columns.iter().map(|text| text.parse().unwrap()).collect(),
        conditions: conditions
            .iter()
            .map(|text| text.parse().unwrap())
            .collect(),
    }
}

/// Each row as `kind id`, or as its line if it is bad.
fn named(text: &str, selection: &Selection) -> Result<Vec<String>, FileError> {
    let rows = read(text, Decoding::Certain, selection)?.rows.into_iter();
    let words = |row: Row| match row.item.map(|item| item.subject) {
        Ok(Subject::Identifier { kind, id }) => format!("{kind} {id}"),
        Ok(Subject::Message(id)) => format!("undo {id}"),
        Err(_) => format!("line {}", row.line),
    };
    Ok(rows.map(words).collect())
}

#[test]
fn every_usual_shape_reads_alike() {
    for text in [
        "kind,id\nuser,jane\nKind,ID\nuser,007\n",
        "sep=;\n\n ID ;Kind;\n\"jane\";USER;\n;;\n007;user",
        "# Leavers\nUser\n\njane\u{a0}\n007\njane\n",
        "kind\tid\treason\nuser\tjane\nuser\t007\t\n",
        "Run by:,hr-admin\nEmployee Name,user\n\"Jane\nDoe\",jane,\nJames,007,\n\nTotal: 2,\nPrinted by,hr-admin\n",
        "```\nuser\njane\nuser\n007\n```\n",
        "user,notes,name\njane,\"two\nlines\",Jane\n007,,\n",
        "\nUser\n----\njane\n007\n\n",
        "Leavers, week 51;;\n2026-12-18;;\n\nName;user;Remarks\nJane;jane;\"Returned:\nbadge; key\"\nJames;007;",
        "\"Leavers\nuser, notes\njane, \"said \"\"bye\"\", and left\"\n007, 5\" disk\n",
    ] {
        assert_eq!(
            named(text, &Selection::default()).unwrap(),
            ["user jane", "user 007"],
            "{text}"
        );
    }
}

#[test]
fn no_quote_swallows_a_row() {
    for text in [
        "kind,id,reason\nuser,a,\"left on Friday\nuser,b,retired\n",
        "kind,id,reason\nuser,a,\"left on Friday\nuser,b,\"retired\"\n",
        "kind,id,reason\nuser,a,\"left on Friday\nuser,b,retired\"\n",
        "user,notes\na,\"\nb,\"\n",
        "user,reason\njane,\"left\nJDOE,retired, at last\nOALI,monitor 27\"\n",
        "user, reason\njane, \"left\nomar, monitor 27\"\n",
        "email,reason\na@example.com,\"left\nb@example.com\nc@example.com\"\n",
        "Name,Remarks,Email\nJane,\",jane@example.com\nOmar,\",omar@example.com\n",
        "Name,user\n\"Ann,ann\nBob\",bob\n",
        "email,notes\na@example.com,\"left\nb@example.com,took a 15\"\n",
    ] {
        assert_eq!(
            named(text, &Selection::default()),
            Err(FileError::UnclosedQuote { line: 2 }),
            "{text}"
        );
    }
}

#[test]
fn a_bad_line_is_named_by_its_number() {
    let text = "\nkind,id,reason\n\nusr,a\nuser,b,\"two\nlines\"\nuser,\nuser,c,d,e\nissuer,e\n";
    assert_eq!(
        named(text, &Selection::default()).unwrap(),
        ["line 4", "user b", "line 7", "line 8", "line 9"]
    );
}

#[test]
fn a_header_that_leaves_a_doubt_is_refused() {
    for text in [
        "jane\njoe\n",
        "jane@example.com\njoe@example.com\n",
        "jane\nuser\njoe\n",
        "user,email\na,b\n",
        "user,isuer\na,b\n",
        "user,status\na,active\n",
    ] {
        let error = named(text, &Selection::default()).unwrap_err();
        assert!(error.to_string().starts_with("line 1: "), "{text}: {error}");
    }
}

#[test]
fn a_selection_takes_its_columns_of_the_rows_that_meet_it() {
    let text = "Staff\n#,Employee ID,Work Email,Status\n1,E1,,Terminated\n2,E2,b@example.com,Active\n\
                3,E3,c@example.com, RE TIRED\n4,,,terminated\n5,E5,Doe, Jane,Terminated\n";
    let selection = select(
        &["user=employee id", "email=Work Email"],
        &["Status=Terminated", "status=Retired"],
    );
    assert_eq!(
        named(text, &selection).unwrap(),
        [
            "user E1",
            "user E3",
            "email c@example.com",
            "line 6",
            "line 7"
        ]
    );
    let notes = read(text, Decoding::Certain, &selection).unwrap().notes;
    assert!(notes[1].ends_with("`Active` (1)"), "{notes:?}");
}

#[test]
fn a_selection_that_finds_nothing_says_what_there_is() {
    let text = "user,Status\njane,Active\n";
    for (selection, hint) in [
        (select(&["email=Mail"], &[]), "`Status`"),
        (select(&[], &["State=Left"]), "`Status`"),
        (select(&[], &["Status=Left"]), "`Active`"),
    ] {
        let error = named(text, &selection).unwrap_err().to_string();
        assert!(error.contains(hint), "{error}");
    }
}

#[test]
fn only_an_id_needs_its_encoding_to_be_certain() {
    let text = "email,reason\nJosé <jose@example.com>,congé\njosé@example.com,left\n";
    let rows = read(text, Decoding::Guessed, &Selection::default())
        .unwrap()
        .rows;
    assert_eq!(
        rows[0].item.as_ref().unwrap().reason.as_deref(),
        Some("congé")
    );
    assert_eq!(rows[1].item, Err(RowError::GuessedEncoding));
}

#[test]
fn a_delimiter_in_a_name_does_not_make_the_name_an_id() {
    for (text, rows) in [
        (
            "Name,user,Notes\nDoe,Jane,jdoe,\nKim,kim,\n",
            vec!["line 2", "user kim"],
        ),
        ("Name,user,Notes\nDoe, Jane,jdoe,\n", vec!["line 2"]),
    ] {
        assert_eq!(named(text, &Selection::default()).unwrap(), rows);
    }
}

#[test]
fn a_second_table_is_not_read_by_the_first_ones_header() {
    for (text, selection, line) in [
        (
            "user\njane\n\nStaying\nuser\nomar\n",
            Selection::default(),
            5,
        ),
        (
            "User,hr-admin\n\nName,User\nJane,u16\n",
            select(&["user=User"], &[]),
            3,
        ),
        (
            "Mail,Boss\na@example.com,b@example.com\nBoss,Mail\n",
            select(&["email=Mail"], &[]),
            3,
        ),
    ] {
        assert_eq!(
            named(text, &selection),
            Err(FileError::SecondTable { line }),
            "{text}"
        );
    }
    let roles = named("User,Role\njane,User\n", &select(&["user=User"], &[]));
    assert_eq!(roles.unwrap(), ["user jane"]);
    let bare = named(
        "a@example.com\nb@example.com\n",
        &select(&["email=a@example.com"], &[]),
    );
    assert_eq!(bare, Err(FileError::BareList { line: 1 }));
}

#[test]
fn a_row_that_nearly_meets_the_condition_gets_a_warning() {
    let text = "user,Team,Status\na,IT,Left\nb,IT,Left.\nc,Left\nd,Left,Active\ne,IT,Leftover\n";
    let selection = select(&[], &["Status=Left", "Status=Retierd"]);
    let warnings = read(text, Decoding::Certain, &selection).unwrap().warnings;
    let starts: Vec<_> = warnings.iter().map(|warning| &warning[..6]).collect();
    assert_eq!(starts, ["line 4", "line 3", "no row"]);
}
