//! Draws a shutdown's timeline: a bar for each part, unit and phase, on one axis of time.

use super::{duration, stop_result};
use crate::report::last::PastShutdown;
use crate::report::timeline::{Span, StopResult};

const WIDTH: f64 = 900.0;
/// The names are left of the bars, and the times right of them.
const AXIS_START: f64 = 290.0;
const AXIS_LENGTH: f64 = 530.0;
const ROW_HEIGHT: usize = 18;
const TOP: usize = 56;
const MAX_UNITS: usize = 12;
const MAX_NAME_CHARACTERS: usize = 40;
const MAX_TITLE_CHARACTERS: usize = 110;

const STYLE: &str = "<style>text{font:12px sans-serif;fill:#222} .strong{font-weight:bold} \
    .axis{fill:#666;text-anchor:middle} .inside{fill:#fff;text-anchor:end} line{stroke:#ddd} \
    .part{fill:#46586b} .unit{fill:#8fb1d1} .ours{fill:#5aa572} .trouble{fill:#c8453b}</style>";

struct Bar<'a> {
    name: &'a str,
    span: Span,
    class: &'static str,
    remark: Option<&'static str>,
}

/// The lines of the file. `None` if no time is known.
pub fn draw(shutdown: &PastShutdown, title: &str) -> Option<Vec<String>> {
    let whole = shutdown.whole()?;
    let bars = bars(shutdown, whole);
    let height = TOP + ROW_HEIGHT * bars.len() + 12;
    let x_of = |milliseconds: u64| {
        let fraction = milliseconds as f64 / whole.milliseconds.max(1) as f64;
        AXIS_START + AXIS_LENGTH * fraction.min(1.0)
    };
    let title = xml_text(title, MAX_TITLE_CHARACTERS);
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}">"#
        ),
        STYLE.into(),
        r##"<rect width="100%" height="100%" fill="#fff"/>"##.into(),
        format!(r#"<text x="12" y="22" class="strong">{title}</text>"#),
    ];
    let step = tick_step(whole.milliseconds);
    for time in (0..=whole.milliseconds / step).map(|tick| tick * step) {
        let (x, seconds, bottom) = (x_of(time), time as f64 / 1000.0, height - 8);
        lines.push(format!(r#"<line x1="{x:.1}" y1="{TOP}" x2="{x:.1}" y2="{bottom}"/>"#));
        lines.push(format!(r#"<text x="{x:.1}" y="{}" class="axis">{seconds} s</text>"#, TOP - 6));
    }
    for (row, Bar { name, span, class, remark }) in bars.into_iter().enumerate() {
        let [left, right] =
            [span.started, span.ended()].map(|time| x_of(time.saturating_sub(whole.started)));
        let (top, width) = (TOP + ROW_HEIGHT * row + 3, (right - left).max(1.0));
        let (baseline, name) = (top + 11, xml_text(name, MAX_NAME_CHARACTERS));
        let (indent, weight) = if class == "part" { (12, "strong") } else { (26, "") };
        lines.push(format!(r#"<text x="{indent}" y="{baseline}" class="{weight}">{name}</text>"#));
        lines.push(format!(
            r#"<rect x="{left:.1}" y="{top}" width="{width:.1}" height="13" class="{class}"/>"#
        ));
        let time = duration(span.milliseconds);
        lines.push(format!(r#"<text x="{:.1}" y="{baseline}">{time}</text>"#, left + width + 5.0));
        if let Some(remark) = remark.filter(|_| width > 180.0) {
            lines.push(format!(
                r#"<text x="{:.1}" y="{baseline}" class="inside">{remark}</text>"#,
                right - 5.0
            ));
        }
    }
    lines.push("</svg>".into());
    Some(lines)
}

/// Each part, followed by what began in it.
fn bars(shutdown: &PastShutdown, whole: Span) -> Vec<Bar<'_>> {
    let bar = |name, span, class| Bar { name, span, class, remark: None };
    let units = shutdown.timeline.units().iter().take(MAX_UNITS).map(|unit| match unit.result {
        StopResult::TimedOut | StopResult::Killed => {
            Bar { remark: Some(stop_result(unit.result)), ..bar(&unit.name, unit.span, "trouble") }
        }
        _ => bar(&unit.name, unit.span, "unit"),
    });
    let ours =
        shutdown.phases().into_iter().chain(shutdown.timeline.restore.map(|it| ("restore", it)));
    let mut bars: Vec<_> =
        (shutdown.parts().into_iter().map(|(name, span)| bar(name, span, "part")))
            .chain(units)
            .chain(ours.map(|(name, span)| bar(name, span, "ours")))
            .collect();
    bars.sort_by_key(|bar| bar.span.started.max(whole.started));
    bars
}

/// 1, 2 or 5 times a power of ten, for at most ten ticks.
fn tick_step(milliseconds: u64) -> u64 {
    let steps = (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)));
    steps.into_iter().find(|step| milliseconds / step < 10).unwrap_or(u64::MAX)
}

fn xml_text(text: &str, max_characters: usize) -> String {
    let mut short: String = text.chars().take(max_characters).collect();
    if short.len() < text.len() {
        short.push('…');
    }
    short.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
