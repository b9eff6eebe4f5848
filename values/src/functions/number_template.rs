//! `to_char` of a number and `to_number`, with templates such as `FM9,999.00`. The locale is always C.

use super::ok;
use crate::datetime::template::{ordinal_ending, take_character, take_quoted};
use crate::{Call, Error, Numeric, Registry, Result, Type, Value, bail};

const ROMAN_NUMERALS: [(i64, &str); 13] = [
    (1000, "M"),
    (900, "CM"),
    (500, "D"),
    (400, "CD"),
    (100, "C"),
    (90, "XC"),
    (50, "L"),
    (40, "XL"),
    (10, "X"),
    (9, "IX"),
    (5, "V"),
    (4, "IV"),
    (1, "I"),
];
const ROMAN_WIDTH: usize = 15;
/// Digits on either side of the point, as for numeric's scale.
const MAX_DIGITS: usize = 16383;

pub(super) fn declare(r: &mut Registry) {
    for t in ["int4", "int8", "float4", "float8", "numeric"] {
        r.function(&format!("to_char({t}, text) -> text"), to_char).stable();
    }
    r.function("to_number(text, text) -> numeric", to_number).stable();
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Node {
    /// `9`, `0` or the decimal point.
    Place {
        is_zero: bool,
    },
    Comma,
    Currency,
    /// `MI`, `PL` or `SG`: the sign goes here if it is one of these.
    Sign {
        minus: bool,
        plus: bool,
    },
    Roman {
        upper: bool,
    },
    Ordinal {
        upper: bool,
    },
    Literal(char),
}

const WORDS: [&str; 20] = [
    "9", "0", ".", ",", "B", "C", "D", "EEEE", "FM", "G", "L", "MI", "PL", "PR", "RN", "SG", "SP", "S", "TH",
    "V",
];

#[derive(Default)]
struct Template {
    nodes: Vec<Node>,
    whole_digits: usize,
    fraction_digits: usize,
    has_point: bool,
    /// `V`: the number is multiplied by ten to this power.
    shift: Option<usize>,
    /// The first place, if before the point, and the end of the places that show a zero.
    zeros_from: Option<usize>,
    zeros_until: usize,
    fill_mode: bool,
    /// `S`: how many digits come before it.
    anchored_sign: Option<usize>,
    has_minus: bool,
    has_plus: bool,
    has_brackets: bool,
    is_roman: bool,
    is_scientific: bool,
}

impl Template {
    fn parse(mut rest: &str) -> Result<Template> {
        let mut template = Template::default();
        while !rest.is_empty() {
            if let Some(word) = WORDS
                .iter()
                .find(|word| rest.starts_with(**word) || rest.starts_with(&word.to_ascii_lowercase()))
            {
                if let Some(conflict) = template.conflict(word) {
                    bail!(SYNTAX_ERROR, "{conflict}");
                }
                template.add(word, rest.starts_with(word));
                rest = &rest[word.len()..];
            } else if rest.starts_with('"') {
                template.nodes.extend(take_quoted(&mut rest).chars().map(Node::Literal));
            } else {
                template.nodes.extend(take_character(&mut rest).map(Node::Literal));
            }
        }
        if template.fraction_digits.max(template.shift.unwrap_or(0)) > MAX_DIGITS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a number template may have at most {MAX_DIGITS} decimal places");
        }
        Ok(template)
    }

    fn conflict(&self, word: &str) -> Option<String> {
        let has_other_sign = self.has_minus || self.has_plus;
        let has_sign = has_other_sign || self.has_brackets || self.anchored_sign.is_some();
        Some(match word {
            _ if self.is_scientific => "\"EEEE\" must be the last pattern used".to_owned(),
            "9" | "0" if self.has_brackets => format!("\"{word}\" must be ahead of \"PR\""),
            "." | "D" if self.has_point => "multiple decimal points".to_owned(),
            "." | "D" | "V"
                if (word == "V") == self.has_point && (self.has_point || self.shift.is_some()) =>
            {
                "cannot use \"V\" and decimal point together".to_owned()
            }
            "S" if self.anchored_sign.is_some() => "cannot use \"S\" twice".to_owned(),
            "S" if has_sign => "cannot use \"S\" and \"PL\"/\"MI\"/\"SG\"/\"PR\" together".to_owned(),
            "MI" | "PL" | "SG" if self.anchored_sign.is_some() => {
                format!("cannot use \"S\" and \"{word}\" together")
            }
            "PR" if has_other_sign || self.anchored_sign.is_some() => {
                "cannot use \"PR\" and \"S\"/\"PL\"/\"MI\"/\"SG\" together".to_owned()
            }
            "EEEE" if has_sign || self.fill_mode || self.is_roman || self.shift.is_some() => {
                "\"EEEE\" is incompatible with other formats".to_owned()
            }
            _ => return None,
        })
    }

    fn add(&mut self, word: &str, upper: bool) {
        match word {
            "9" | "0" => {
                if word == "0" && !self.has_point {
                    self.zeros_from.get_or_insert(self.whole_digits);
                }
                match &mut self.shift {
                    Some(shift) if word == "9" => *shift += 1,
                    _ if self.has_point => self.fraction_digits += 1,
                    _ => self.whole_digits += 1,
                }
                if word == "0" {
                    self.zeros_until = self.whole_digits + self.fraction_digits;
                }
            }
            "." | "D" => self.has_point = true,
            "V" => self.shift = self.shift.or(Some(0)),
            "FM" => self.fill_mode = true,
            "S" => self.anchored_sign = Some(if self.has_point { usize::MAX } else { self.whole_digits }),
            "PR" => self.has_brackets = true,
            "RN" => self.is_roman = true,
            "EEEE" => self.is_scientific = true,
            "MI" | "PL" | "SG" => {
                (self.has_minus, self.has_plus) =
                    (self.has_minus || word != "PL", self.has_plus || word != "MI")
            }
            _ => {}
        }
        self.nodes.push(match word {
            "9" | "0" | "." | "D" => Node::Place { is_zero: word == "0" },
            "," | "G" => Node::Comma,
            "L" => Node::Currency,
            "MI" | "PL" | "SG" => Node::Sign { minus: word != "PL", plus: word != "MI" },
            "RN" => Node::Roman { upper },
            "TH" => Node::Ordinal { upper },
            _ => return,
        });
    }
}

fn to_char(call: &Call) -> Result<Value> {
    let mut template = Template::parse(call.text(1)?)?;
    let number = match &call.args[0] {
        Value::Int(integer) => Numeric::from(*integer),
        Value::Float(float) if template.is_scientific => {
            format!("{float:.*e}", template.fraction_digits).parse()?
        }
        Value::Float(float) if template.is_roman => Numeric::from_f64(float.round_ties_even()),
        Value::Float(float) => Numeric::from_f64(*float),
        _ => call.numeric(0)?.clone(),
    };
    if template.is_scientific {
        return ok(scientific(&number, &template)?);
    }
    let shift = template.shift.unwrap_or(0);
    template.whole_digits += shift;
    let printed = match call.args[0] {
        _ if template.is_roman => roman(number.to_i64()),
        Value::Float(float) => {
            let float = float * 10f64.powi(shift as i32);
            let print = |places| {
                if float.is_finite() {
                    format!("{float:.places$}")
                } else {
                    Numeric::from_f64(float).to_string()
                }
            };
            // Digits beyond a float's precision are not shown.
            let precision = if call.types[0].is(Type::FLOAT4) { f32::DIGITS } else { f64::DIGITS } as usize;
            let spare = precision.saturating_sub(print(0).trim_start_matches('-').len());
            template.fraction_digits = template.fraction_digits.min(spare);
            print(template.fraction_digits)
        }
        _ => number.mul(&format!("1e{shift}").parse()?)?.round(template.fraction_digits as i32)?.to_string(),
    };
    ok(Writer::new(&template, &printed).write())
}

fn scientific(number: &Numeric, template: &Template) -> Result<String> {
    if !number.is_finite() {
        return Ok(format!(
            " {}.{}",
            "#".repeat(template.whole_digits),
            "#".repeat(template.fraction_digits + 4)
        ));
    }
    let exponent = if number.is_zero() { 0 } else { number.magnitude() };
    let mantissa = number.mul(&format!("1e{}", -exponent.min(0)).parse()?)?;
    let mantissa =
        mantissa.div_at(&format!("1e{}", exponent.max(0)).parse()?, template.fraction_digits as u32)?;
    Ok(format!("{}{mantissa}e{exponent:+03}", if number.is_negative() { "" } else { " " }))
}

fn roman(number: Option<i64>) -> String {
    let Some(mut rest @ 1..4000) = number else { return "#".repeat(ROMAN_WIDTH) };
    let numerals = ROMAN_NUMERALS.map(|(value, numeral)| {
        let count = rest / value;
        rest %= value;
        numeral.repeat(count as usize)
    });
    numerals.concat()
}

/// Fills a template's places from left to right.
struct Writer<'a> {
    template: &'a Template,
    sign: char,
    /// The number without its sign, or `#`s if it is too long.
    digits: String,
    /// Places before the first digit.
    blank_places: usize,
    /// In fill mode, the last digit worth showing.
    last_wanted: Option<usize>,
    has_brackets: bool,
    sign_is_done: bool,
    place: usize,
    next_digit: usize,
    after_digit: bool,
    out: String,
}

impl<'a> Writer<'a> {
    fn new(template: &'a Template, printed: &str) -> Writer<'a> {
        let (sign, mut digits) =
            (if printed.starts_with('-') { '-' } else { '+' }, printed.trim_start_matches('-').to_owned());
        let whole = digits.find('.').unwrap_or(digits.len());
        if whole > template.whole_digits && !template.is_roman {
            digits =
                format!("{}.{}", "#".repeat(template.whole_digits), "#".repeat(template.fraction_digits));
        }
        let blank_places = template.whole_digits.saturating_sub(whole);
        let last_wanted = (template.fill_mode && template.has_point && digits.contains('.')).then(|| {
            (digits.trim_end_matches('0').len() - 1)
                .max(template.zeros_until.saturating_sub(blank_places).min(digits.len() - 1))
        });
        let is_bare = sign == '+' && template.fill_mode && !template.has_plus;
        let (has_brackets, sign_is_done) = (
            template.has_brackets && !is_bare,
            template.has_minus || is_bare && template.anchored_sign.is_none(),
        );
        Writer {
            template,
            sign,
            digits,
            blank_places,
            last_wanted,
            has_brackets,
            sign_is_done,
            place: 0,
            next_digit: 0,
            after_digit: false,
            out: String::new(),
        }
    }

    fn write(mut self) -> String {
        let template = self.template;
        for node in &template.nodes {
            match *node {
                Node::Place { is_zero } if !template.is_roman => self.place(is_zero),
                Node::Comma if self.after_digit => self.out.push(','),
                Node::Sign { minus, plus } if minus && self.sign == '-' || plus && self.sign == '+' => {
                    self.out.push(self.sign)
                }
                Node::Comma | Node::Sign { .. } => self.blank(),
                Node::Currency => self.out.push(' '),
                Node::Roman { upper } => {
                    let numeral = if upper { self.digits.clone() } else { self.digits.to_ascii_lowercase() };
                    self.out += &format!("{numeral:>0$}", if template.fill_mode { 0 } else { ROMAN_WIDTH });
                }
                Node::Ordinal { upper }
                    if self.sign == '+'
                        && self.digits.bytes().all(|byte| byte.is_ascii_digit())
                        && !template.has_point =>
                {
                    self.out += &ordinal_ending(&self.digits, upper);
                }
                Node::Literal(character) => self.out.push(character),
                Node::Place { .. } | Node::Ordinal { .. } => {}
            }
        }
        self.out
    }

    fn blank(&mut self) {
        self.out.extend((!self.template.fill_mode).then_some(' '));
    }

    fn sign_trails(&self) -> bool {
        self.template.anchored_sign.is_some_and(|digits_before| digits_before >= self.template.whole_digits)
    }

    fn place(&mut self, is_zero: bool) {
        let template = self.template;
        let shows_zero = template.zeros_from.is_some_and(|first| first <= self.place);
        // The 0 of 0.5 is not shown, unless nothing else would be.
        let is_lone_zero = template.zeros_from.is_none()
            && self.next_digit == 0
            && self.digits.starts_with('0')
            && template.fraction_digits > 0;
        let has_no_fraction = self.last_wanted.is_some_and(|last| self.digits[last..].starts_with('.'));
        if !self.sign_is_done
            && (self.place >= self.blank_places || shows_zero)
            && (!is_lone_zero || has_no_fraction)
            && !self.sign_trails()
        {
            match (self.sign, self.has_brackets) {
                ('-', true) => self.out.push('<'),
                ('+', _) if template.anchored_sign.is_none() => self.blank(),
                (sign, _) => self.out.push(sign),
            }
            self.sign_is_done = true;
        }
        self.after_digit = false;
        if self.place < self.blank_places {
            self.after_digit = shows_zero;
            if shows_zero { self.out.push('0') } else { self.blank() }
        } else if let Some(digit) = self.digits[self.next_digit..].chars().next() {
            match digit {
                _ if self.last_wanted.is_some_and(|last| self.next_digit > last) && !is_zero => {}
                _ if is_lone_zero && !has_no_fraction => self.blank(),
                _ => self.out.push(digit),
            }
            self.after_digit = digit != '.'
                && !is_lone_zero
                && (is_zero || self.last_wanted.is_none_or(|last| self.next_digit <= last));
            self.next_digit += 1;
        }
        self.place += 1;
        if self.place == template.whole_digits + template.fraction_digits + usize::from(template.has_point) {
            if self.has_brackets && self.sign_is_done {
                self.out.push(if self.sign == '-' { '>' } else { ' ' });
            } else if self.sign_trails() {
                self.out.push(self.sign);
            }
        }
    }
}

fn to_number(call: &Call) -> Result<Value> {
    if call.text(1)?.is_empty() {
        return Ok(Value::Null);
    }
    let template = Template::parse(call.text(1)?)?;
    if template.is_roman || template.is_scientific {
        return Err(Error::unsupported(if template.is_roman {
            "\"RN\" for input"
        } else {
            "\"EEEE\" for input"
        }));
    }
    let mut reader = Reader {
        template: &template,
        input: call.text(0)?.chars().peekable(),
        sign: None,
        digits: String::new(),
    };
    for node in &template.nodes {
        reader.node(*node);
    }
    let number: Numeric = format!("{}{}", reader.sign.unwrap_or(' '), reader.digits).parse()?;
    let precision = template.whole_digits + template.shift.unwrap_or(0) + number.scale() as usize;
    let number = number.fit(precision as i32, number.scale() as i32)?;
    ok(match template.shift {
        Some(shift) => number.mul(&Numeric::from(10).power(&(-(shift as i64)).into())?)?,
        None => number,
    })
}

struct Reader<'a> {
    template: &'a Template,
    input: std::iter::Peekable<std::str::Chars<'a>>,
    sign: Option<char>,
    digits: String,
}

impl Reader<'_> {
    fn node(&mut self, node: Node) {
        match node {
            Node::Place { .. } => self.place(),
            Node::Comma => drop(self.input.next_if(|&next| next == ',' && !self.template.fill_mode)),
            Node::Sign { minus, plus } => {
                match self.input.next_if(|&next| minus && next == '-' || plus && next == '+') {
                    Some(sign) => self.sign = Some(sign),
                    None => self.skip_decoration(1),
                }
            }
            Node::Currency => self.skip_decoration(1),
            Node::Ordinal { .. } if !self.template.has_point => self.skip_decoration(2),
            Node::Literal(_) => drop(self.input.next()),
            Node::Ordinal { .. } | Node::Roman { .. } => {}
        }
    }

    fn skip_decoration(&mut self, count: usize) {
        for _ in 0..count {
            self.input.next_if(|next| !matches!(next, '0'..='9' | '.' | ',' | '+' | '-'));
        }
    }

    /// A place takes one character, and perhaps a space and a sign beside it.
    fn place(&mut self) {
        let template = self.template;
        self.input.next_if_eq(&' ');
        let has_digits = |digits: &str| digits.len() > usize::from(digits.contains('.'));
        if self.sign.is_none() && !has_digits(&self.digits) {
            let sign =
                self.input.next_if(|&next| matches!(next, '+' | '-') || next == '<' && template.has_brackets);
            self.sign = sign.map(|sign| if sign == '<' { '-' } else { sign });
        }
        let fraction_length = self.digits.split_once('.').map(|parts| parts.1.len());
        match self.input.next() {
            Some('0'..='9') if fraction_length == Some(template.fraction_digits) => {}
            Some(next)
                if next.is_ascii_digit()
                    || next == '.' && template.has_point && fraction_length.is_none() =>
            {
                self.digits.push(next);
                if self.sign.is_none() && template.anchored_sign.is_some() && has_digits(&self.digits) {
                    self.sign = self.input.next_if(|next| matches!(next, '+' | '-'));
                }
            }
            Some(sign @ ('+' | '-')) if self.sign.is_none() && (template.has_minus || template.has_plus) => {
                self.sign = Some(sign)
            }
            _ => {}
        }
    }
}
