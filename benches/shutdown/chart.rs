//! The timed rows as bars in SVG. Each row has its own scale: its slowest contender fills the width.

use crate::results::{Outcome, Series, machines};
use std::iter::once;

const WIDTH: u32 = 760;
const MARGIN: u32 = 16;
const BARS_START: f64 = 190.0;
const MAX_BAR_WIDTH: f64 = 460.0;
const LINE: u32 = 20;
const OURS: &str = "#0b6bcb";
const PEER: &str = "#9aa3ad";

pub fn svg(outcomes: &[Outcome]) -> String {
    let mut body = String::new();
    let mut y = 0;
    for outcome in outcomes.iter().filter(|outcome| !outcome.peers.is_empty()) {
        y += LINE * 3 / 2;
        body += &text(MARGIN.into(), y, r#" font-weight="bold""#, &outcome.title);
        let contenders = once((&outcome.ours, OURS)).chain(outcome.peers.iter().map(|p| (p, PEER)));
        let slowest = contenders.clone().map(|(series, _)| series.median()).fold(0.0, f64::max);
        for (series, colour) in contenders {
            y += LINE;
            body += &bar(series, series.median() / slowest * MAX_BAR_WIDTH, y, colour);
        }
    }
    y += LINE * 3 / 2;
    let caption = format!("Medians; shorter is better. {}.", machines(outcomes));
    body += &text(MARGIN.into(), y, r#" font-size="11""#, &caption);
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {}" font-family="sans-serif" font-size="13">
<title>Shutdown times of pivotdown and its peers</title>
<rect width="100%" height="100%" fill="white"/>
{body}</svg>
"#,
        y + MARGIN
    )
}

fn bar(series: &Series, length: f64, y: u32, colour: &str) -> String {
    let (length, top) = (length.max(1.0), y - 12);
    text(BARS_START - 8.0, y, r#" text-anchor="end""#, &series.name)
        + &format!(
            r#"<rect x="{BARS_START}" y="{top}" width="{length:.0}" height="15" fill="{colour}"/>"#
        )
        + &text(BARS_START + length + 6.0, y, "", &series.headline("s"))
}

fn text(x: f64, y: u32, attributes: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x=\"{x:.0}\" y=\"{y}\"{attributes}>{words}</text>\n")
}
