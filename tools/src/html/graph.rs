//! Small graphs as SVG, with the vertices on a ring.

use std::f64::consts::{PI, TAU};

use super::{Html, Tone, html, tenths};

/// Half the width and half the height of a vertex.
const VERTEX: Point = (38.0, 14.0);
const RING: Point = (88.0, 56.0);
/// With more vertices than this the ring grows.
const VERTICES_ON_RING: f64 = 6.0;
const MAX_LABEL_CHARACTERS: usize = 10;
/// Arrows bow, so that two between the same vertices are both seen.
const BOW: f64 = 30.0;

type Point = (f64, f64);

pub struct Vertex {
    pub label: String,
    pub tone: Tone,
}

pub struct Edge {
    /// The positions of the edge's ends in the list of vertices.
    pub ends: (usize, usize),
    pub tone: Tone,
    pub is_arrow: bool,
    pub explanation: String,
}

pub fn draw(title: &str, vertices: &[Vertex], edges: &[Edge]) -> Html {
    let count = vertices.len() as f64;
    let growth = (count / VERTICES_ON_RING).max(1.0);
    let first_angle = if vertices.len() == 2 { PI } else { -PI / 2.0 };
    let place = |index: usize| {
        let (sine, cosine) = (first_angle + TAU * index as f64 / count).sin_cos();
        (tenths(RING.0 * growth * cosine), tenths(RING.1 * growth * sine))
    };
    let heights = || (0..vertices.len()).map(|index| place(index).1);
    let (top, bottom) = (heights().fold(f64::MAX, f64::min), heights().fold(f64::MIN, f64::max));
    let (margin, half_width) = (VERTEX.1 + 12.0, RING.0 * growth + VERTEX.0 + 4.0);

    let edges = edges.iter().map(|edge| edge.draw(place(edge.ends.0), place(edge.ends.1)));
    let vertices = vertices.iter().enumerate().map(|(index, vertex)| vertex.draw(place(index)));
    html!(
        "<svg class='graph' role='img' aria-label='{}' viewBox='{} {} {} {}'>{}</svg>",
        title,
        -half_width,
        top - margin,
        2.0 * half_width,
        bottom - top + 2.0 * margin,
        edges.chain(vertices).collect::<Html>()
    )
}

impl Vertex {
    fn draw(&self, (x, y): Point) -> Html {
        let mut shown = self.label.clone();
        if shown.chars().count() > MAX_LABEL_CHARACTERS {
            shown = shown.chars().take(MAX_LABEL_CHARACTERS - 1).chain(['…']).collect();
        }
        html!(
            "<g class='{0}' transform='translate({1} {2})'><title>{3}</title>\
             <rect x='-{4}' y='-{5}' width='{6}' height='{7}' rx='{5}'/><text dy='4'>{8}</text></g>",
            self.tone.class(),
            x,
            y,
            self.label,
            VERTEX.0,
            VERTEX.1,
            2.0 * VERTEX.0,
            2.0 * VERTEX.1,
            shown
        )
    }
}

impl Edge {
    fn draw(&self, from: Point, to: Point) -> Html {
        let shape = if self.is_arrow {
            arrow(from, to)
        } else {
            html!("<path d='M{} {}L{} {}'/>", from.0, from.1, to.0, to.1)
        };
        html!("<g class='{}'><title>{}</title>{}</g>", self.tone.class(), self.explanation, shape)
    }
}

fn arrow(from: Point, to: Point) -> Html {
    let (run, rise) = (to.0 - from.0, to.1 - from.1);
    let bow = BOW / run.hypot(rise).max(1.0);
    let bend = (tenths(from.0.midpoint(to.0) + rise * bow), tenths(from.1.midpoint(to.1) - run * bow));
    let (start, tip) = (rim(from, bend), rim(to, bend));
    let degrees = (tip.1 - bend.1).atan2(tip.0 - bend.0).to_degrees().round();
    html!(
        "<path d='M{0} {1}Q{2} {3} {4} {5}'/><polygon points='2,0 -8,-4.5 -8,4.5' transform='translate({4} {5}) rotate({6})'/>",
        start.0,
        start.1,
        bend.0,
        bend.1,
        tip.0,
        tip.1,
        degrees
    )
}

/// Where the way from a vertex's centre to `toward` comes clear of the vertex.
fn rim(centre: Point, toward: Point) -> Point {
    let (run, rise) = (toward.0 - centre.0, toward.1 - centre.1);
    let share = 1.0 / (run / (VERTEX.0 + 7.0)).hypot(rise / (VERTEX.1 + 5.0)).max(1.0);
    (tenths(centre.0 + run * share), tenths(centre.1 + rise * share))
}
