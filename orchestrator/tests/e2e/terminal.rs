//! The live table, in a real pseudo-terminal.

use std::{fs::File, io::Read, sync::mpsc};

use nix::pty::{Winsize, openpty};

use crate::support::{Net, Process, wait_until};

/// What begins and ends each drawing of the live view.
const VIEW_START: &str = "\x1b[?7l";
const VIEW_END: &str = "\x1b[?7h";

#[test]
fn the_live_table_fits_a_narrow_terminal_and_shows_the_faults_and_the_stall() {
    for (columns, rows) in [(80, 24), (40, 12)] {
        let size = Winsize { ws_col: columns, ws_row: rows, ws_xpixel: 0, ws_ypixel: 0 };
        let (net, terminal) = (Net::new(), openpty(&size, None).unwrap());
        let mut up = net.command("up --n 7 --load 0");
        let _up = Process(up.env("TERM", "xterm").stderr(terminal.slave).spawn().unwrap());
        let (mut screen, (chunks, output)) = (File::from(terminal.master), mpsc::channel());
        std::thread::spawn(move || {
            let mut chunk = [0; 4096];
            while let Ok(length @ 1..) = screen.read(&mut chunk) {
                let _ = chunks.send(chunk[..length].to_vec());
            }
        });
        let mut bytes: Vec<u8> = Vec::new();
        let mut last_view = || {
            bytes.extend(output.try_iter().flatten());
            let text = String::from_utf8_lossy(&bytes);
            let views = text.rsplit(VIEW_START).filter_map(|it| it.split_once(VIEW_END));
            views.map(|(view, _)| view.to_owned()).next().unwrap_or_default()
        };
        wait_until("the table is drawn", || last_view().contains("NODE"));
        net.run("fault partition v0,v1,v2 v3,v4,v5,v6").exits(0);
        wait_until("the stall is shown", || last_view().contains("separates"));

        let view = last_view();
        let lines: Vec<&str> = view.lines().collect();
        assert!(lines.len() < usize::from(rows), "{view}");
        assert!(lines.iter().all(|it| it.chars().count() <= usize::from(columns)), "{view}");
        assert!(lines[0].starts_with("NODE") && lines[0].ends_with("FAULTS"), "{view}");
        assert!(!lines[0].contains("PID") && view.contains("stalled for"), "{view}");
        if columns == 80 {
            assert!(lines[1..=10].iter().all(|it| it.ends_with(" partition")), "{view}");
        }
    }
}
