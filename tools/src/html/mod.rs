//! Self-contained pages, for the console and the benchmark's report. They have no script and no outside asset.
//!
//! Markup comes only from the literal templates of [`html!`], which escapes whatever is put into them. So
//! text stays text, in an element or in a quoted attribute.

pub mod graph;
pub mod plot;

use std::fmt::Display;

const STYLE: &str = include_str!("style.css");

#[derive(Clone, Default)]
pub struct Html(String);

/// Like `format!`. Because of the `concat!`, a template cannot capture a variable and so pass it unescaped.
#[macro_export]
#[doc(hidden)]
macro_rules! html_template {
    ($template:literal $(, $value:expr)* $(,)?) => {{
        #[allow(unused_imports)]
        use $crate::html::Content as _;
        $crate::html::Html::from_template(format_args!(concat!($template) $(, $value.markup())*))
    }};
}
#[doc(inline)]
pub use html_template as html;

pub trait Content {
    fn markup(&self) -> String;
}

impl Content for Html {
    fn markup(&self) -> String {
        self.0.clone()
    }
}

impl<T: Display + ?Sized> Content for T {
    fn markup(&self) -> String {
        let text = self.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        text.replace('"', "&quot;").replace('\'', "&#39;")
    }
}

impl Html {
    /// Wraps markup without escaping it. Only [`html!`] may call this.
    pub fn from_template(markup: std::fmt::Arguments) -> Self {
        Self(markup.to_string())
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<Parts: IntoIterator<Item = Html>>(parts: Parts) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

/// How good a thing is, which decides its colour. Words always say the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Plain,
    Good,
    Doubtful,
    Bad,
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Good => "good",
            Self::Doubtful => "doubtful",
            Self::Bad => "bad",
        }
    }

    pub fn badge(self, text: &str) -> Html {
        html!("<span class='badge {}'>{}</span>", self.class(), text)
    }
}

/// `nonce` is what a content security policy knows the style sheet by.
pub fn page(title: &str, nonce: &str, head: &Html, body: &Html) -> String {
    let page = html!(
        "<!doctype html><html lang='en'><meta charset='utf-8'><meta name='viewport' content='width=device-width'>\
         <title>{}</title><link rel='icon' href='data:,'>{}<style nonce='{}'>{}</style><body>{}</body></html>\n",
        title,
        head,
        nonce,
        Html(STYLE.to_owned()),
        body
    );
    page.0
}

pub fn panel(title: &str, aside: &Html, content: &Html) -> Html {
    html!("<section><h2>{}<small>{}</small></h2>{}</section>", title, aside, content)
}

/// A table, or `otherwise` if it would have no rows.
pub fn table(headings: &Html, rows: impl IntoIterator<Item = Html>, otherwise: &str) -> Html {
    let rows: Html = rows.into_iter().map(|cells| html!("<tr>{}</tr>", cells)).collect();
    if rows.0.is_empty() {
        return nothing(otherwise);
    }
    html!(
        "<div class='table'><table><thead><tr>{}</tr></thead><tbody>{}</tbody></table></div>",
        headings,
        rows
    )
}

pub fn nothing(explanation: &str) -> Html {
    html!("<p class='nothing'>{}</p>", explanation)
}

/// Rounded to a whole number, with commas between the thousands.
pub fn whole(number: f64) -> String {
    let mut digits = format!("{number:.0}");
    for end in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(end, ',');
    }
    digits
}

/// Prints a duration to two or three digits, in the unit that suits it.
pub fn duration(milliseconds: f64) -> String {
    let (amount, unit) = match milliseconds {
        ..0.9995 => (milliseconds * 1e3, "µs"),
        ..999.5 => (milliseconds, "ms"),
        _ => (milliseconds / 1e3, "s"),
    };
    if amount < 10.0 { format!("{} {unit}", tenths(amount)) } else { format!("{} {unit}", whole(amount)) }
}

fn tenths(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_escaped_once_however_deeply_it_is_nested() {
        let inner = html!("<i title='{}'>{}</i>", "'\"", "<b>&amp;");
        assert_eq!(html!("<p>{}</p>", inner).0, "<p><i title='&#39;&quot;'>&lt;b&gt;&amp;amp;</i></p>");
    }

    #[test]
    fn figures_are_written_for_reading() {
        assert_eq!([0.0, 999.0, 1000.0, 1234567.4].map(whole), ["0", "999", "1,000", "1,234,567"]);
        assert_eq!(
            [0.01, 0.9999, 2.54, 250.0, 61e3].map(duration),
            ["10 µs", "1 ms", "2.5 ms", "250 ms", "61 s"]
        );
    }
}
