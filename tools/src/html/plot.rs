//! Figures over time, as SVG.

use std::ops::Range;

use super::{Html, duration, html, panel, tenths, whole};

const WIDTH: f64 = 540.0;
const HEIGHT: f64 = 130.0;
const MOST_GRID_LINES: f64 = 5.0;
const MOST_TIME_LABELS: f64 = 7.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    PerSecond,
    /// Drawn on a logarithmic scale, or one stall would flatten all the rest.
    Milliseconds,
}

pub struct Line {
    pub name: &'static str,
    /// A span of seconds and the value throughout it. The line has a gap where there is none.
    pub levels: Vec<(Range<f64>, Option<f64>)>,
}

pub struct Plot<'a> {
    pub title: &'a str,
    pub unit: Unit,
    pub seconds: Range<f64>,
    pub lines: &'a [Line],
    /// Moments to point out, each with its explanation.
    pub marks: &'a [(f64, String)],
}

/// The values at which a plot has grid lines, from its foot to its top.
pub struct Scale {
    unit: Unit,
    grid: Vec<f64>,
}

/// The least of 1, 2 or 5 times a power of ten that is at least `value`, and at least 1.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.max(1.0).log10().floor());
    [1.0, 2.0, 5.0].map(|step| step * power).into_iter().find(|step| *step >= value).unwrap_or(10.0 * power)
}

impl Unit {
    fn write(self, value: f64) -> String {
        match self {
            Self::PerSecond => whole(value),
            Self::Milliseconds => duration(value),
        }
    }
}

impl Scale {
    /// Plots that share a scale can be compared by eye.
    pub fn fitting<'a>(unit: Unit, lines: impl IntoIterator<Item = &'a Line>) -> Self {
        let values = lines.into_iter().flat_map(|line| &line.levels).filter_map(|(_, value)| *value);
        let extremes = |(least, most): (f64, f64), value: f64| (least.min(value), most.max(value));
        let (least, most) = values.filter(|value| value.is_normal()).fold((1.0, 1.0), extremes);
        let grid = match unit {
            Unit::PerSecond => {
                let step = round_up(most / MOST_GRID_LINES);
                (0..=(most / step) as u32 + 1).map(|line| step * f64::from(line)).collect()
            }
            Unit::Milliseconds => (least.log10().floor() as i32..=most.log10() as i32 + 1)
                .map(|power| 10f64.powi(power))
                .collect(),
        };
        Self { unit, grid }
    }

    fn y(&self, value: f64) -> f64 {
        let (foot, top) = (self.grid[0], self.grid[self.grid.len() - 1]);
        let share = match self.unit {
            Unit::PerSecond => value / top,
            Unit::Milliseconds => (value.max(foot) / foot).ln() / (top / foot).ln(),
        };
        tenths(HEIGHT * (1.0 - share))
    }
}

impl Plot<'_> {
    pub fn draw(&self) -> Html {
        self.draw_to(&Scale::fitting(self.unit, self.lines))
    }

    /// A panel whose legend also gives the present values, if the plot ends now, at 0.
    pub fn draw_to(&self, scale: &Scale) -> Html {
        let legend = self.lines.iter().enumerate().map(|(place, line)| {
            let present =
                line.levels.last().and_then(|(_, value)| *value).filter(|_| self.seconds.end == 0.0);
            let present = present.map(|value| self.unit.write(value)).unwrap_or_default();
            html!("<span class='key line{}'>{} <b>{}</b></span>", place, line.name, present)
        });
        let lines = self.lines.iter().enumerate().rev();
        let paths =
            lines.map(|(place, line)| html!("<path class='line{}' d='{}'/>", place, self.path(line, scale)));
        let marks = self.marks.iter().filter(|(at, _)| *at >= self.seconds.start).map(|(at, explanation)| {
            html!(
                "<path class='mark' d='M{} 0V{}'><title>{}</title></path>",
                self.x(*at),
                HEIGHT,
                explanation
            )
        });
        let picture = html!(
            "<svg class='plot' role='img' aria-label='{}' viewBox='-52 -10 {} {}'>{}{}</svg>",
            self.title,
            WIDTH + 72.0,
            HEIGHT + 32.0,
            self.axes(scale),
            marks.chain(paths).collect::<Html>()
        );
        panel(self.title, &legend.collect(), &picture)
    }

    fn x(&self, second: f64) -> f64 {
        let Range { start, end } = self.seconds;
        tenths(WIDTH * ((second - start) / (end - start)).clamp(0.0, 1.0))
    }

    fn path(&self, line: &Line, scale: &Scale) -> String {
        let (mut path, mut is_drawing) = (String::new(), false);
        for (span, value) in line.levels.iter().filter(|(span, _)| span.end > self.seconds.start) {
            if let Some(value) = value {
                let (from, to, y) = (self.x(span.start), self.x(span.end), scale.y(*value));
                path += &if is_drawing { format!("V{y}H{to}") } else { format!("M{from} {y}H{to}") };
            }
            is_drawing = value.is_some();
        }
        path
    }

    fn axes(&self, scale: &Scale) -> Html {
        let grid = scale.grid.iter().map(|value| {
            html!(
                "<path class='grid' d='M0 {0}H{1}'/><text x='-8' y='{0}' dy='4' text-anchor='end'>{2}</text>",
                scale.y(*value),
                WIDTH,
                self.unit.write(*value)
            )
        });
        let Range { start, end } = self.seconds;
        let step = round_up((end - start) / MOST_TIME_LABELS);
        let times = ((start / step).ceil() as i64..=(end / step).floor() as i64).map(|steps| {
            let second = steps as f64 * step;
            let label = if second == 0.0 && end == 0.0 { "now".to_owned() } else { format!("{second} s") };
            html!("<text x='{}' y='{}' dy='18' text-anchor='middle'>{}</text>", self.x(second), HEIGHT, label)
        });
        grid.chain(times).collect()
    }
}
