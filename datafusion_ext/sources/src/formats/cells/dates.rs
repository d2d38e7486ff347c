//! Dates and times in their usual spellings.
//!
//! `01/02/2024` may be in January or in February, so a cell is read in both orders, and its column
//! gets an order only when one of its values rules out the other.

use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{Datelike, Timelike};
use datafusion::arrow::compute::kernels::cast_utils::string_to_timestamp_nanos;
use datafusion::arrow::datatypes::{DataType, TimeUnit};

use crate::error::{Error, ErrorKind, Result};
use crate::formats::notes::Spelling;

const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400 * SECOND;
/// The days from the first of January of the year 1 to that of 1970.
const EPOCH: i32 = 719_163;
/// A timestamp in nanoseconds reaches about this many days from 1970, to 1677 and 2262.
const NANOSECOND_DAYS: i32 = 106_750;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Order {
    DayFirst,
    MonthFirst,
}

/// A format that the user has given, in the notation of `strftime`.
#[derive(Debug, Clone)]
pub(crate) struct DateFormat(Vec<Item<'static>>);

impl DateFormat {
    pub fn new(format: &str) -> Result<Self> {
        let items =
            StrftimeItems::new(format).parse_to_owned().ok().filter(|_| format.contains('%'));
        items.map(Self).ok_or_else(|| {
            Error::new(ErrorKind::Usage, format!("'{format}' is no date format; one is %d/%m/%Y"))
        })
    }

    /// A time in a usual spelling may follow a format that has none.
    fn parse(&self, text: &str) -> Option<Moment> {
        let mut parsed = Parsed::new();
        let rest = chrono::format::parse_and_remainder(&mut parsed, text, self.0.iter()).ok()?;
        if parsed.month().is_some() && parsed.day().is_none() {
            parsed.set_day(1).ok()?;
        }
        // `%Y` would take the 24 of `1/2/24` for a year of the first century.
        let date = parsed.to_naive_date().ok().filter(|date| date.year() >= 100)?;
        let mut moment = Moment::on([Some(date.num_days_from_ce() - EPOCH); 2], Traits::UNUSUAL);
        if parsed.hour_mod_12().is_none() {
            return moment.with_time(Cursor(rest.as_bytes()));
        }
        let time = parsed.to_naive_time().ok().filter(|_| rest.is_empty())?;
        moment.time = Some(
            i64::from(time.num_seconds_from_midnight()) * SECOND + i64::from(time.nanosecond()),
        );
        moment.offset = parsed.offset();
        Some(moment)
    }
}

/// What some dates and times have shown about their column. Those of two sets of cells are united.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Traits(u16);

/// What a column of dates or times is.
pub(crate) enum Verdict {
    Typed(DataType),
    /// The order of day and month, or the century, is open.
    Unsettled,
    /// No one type holds all its values.
    Mixed,
}

impl Traits {
    const NOT_DAY_FIRST: u16 = 1;
    const NOT_MONTH_FIRST: u16 = 1 << 1;
    const ORDER_MATTERS: u16 = 1 << 2;
    const SHORT_YEAR: u16 = 1 << 3;
    const DATE: u16 = 1 << 4;
    const TIME: u16 = 1 << 5;
    const LOCAL_TIMESTAMP: u16 = 1 << 6;
    const ZONED_TIMESTAMP: u16 = 1 << 7;
    const BEYOND_NANOSECONDS: u16 = 1 << 8;
    const BELOW_MICROSECONDS: u16 = 1 << 9;
    /// Not ISO 8601.
    const NOT_ISO: u16 = 1 << 10;
    /// As text it does not sort in the order of time.
    const UNSORTED: u16 = 1 << 11;
    /// As in `2024/01/31`.
    const NO_HYPHENS: u16 = 1 << 12;
    const UNUSUAL: u16 = Self::NOT_ISO | Self::UNSORTED;

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    fn has(self, all: u16) -> bool {
        self.0 & all == all
    }

    pub fn order(self) -> Option<Order> {
        match (self.has(Self::NOT_DAY_FIRST), self.has(Self::NOT_MONTH_FIRST)) {
            (false, true) => Some(Order::DayFirst),
            (true, false) => Some(Order::MonthFirst),
            _ => None,
        }
    }

    pub fn is_in_doubt(self) -> bool {
        self.has(Self::SHORT_YEAR)
            || self.has(Self::NOT_DAY_FIRST | Self::NOT_MONTH_FIRST)
            || (self.has(Self::ORDER_MATTERS) && self.order().is_none())
    }

    pub fn sorts_as_text(self) -> bool {
        !self.has(Self::UNSORTED)
    }

    pub fn spelling(self) -> Spelling {
        match (self.sorts_as_text(), self.has(Self::NO_HYPHENS)) {
            (true, false) => Spelling::LikeSql,
            (true, true) => Spelling::YearFirst,
            (false, _) => Spelling::Unsorted,
        }
    }

    /// Whether all are dates in ISO 8601, or all such timestamps between 1677 and 2262.
    pub fn is_plain_iso(self) -> bool {
        let is_timestamp = self.0 & (Self::LOCAL_TIMESTAMP | Self::ZONED_TIMESTAMP) != 0;
        let unusual = if is_timestamp { Self::DATE | Self::BEYOND_NANOSECONDS } else { 0 };
        self.0 & (Self::NOT_ISO | unusual) == 0
    }

    pub fn verdict(self) -> Verdict {
        let [date, time, local, zoned] =
            [Self::DATE, Self::TIME, Self::LOCAL_TIMESTAMP, Self::ZONED_TIMESTAMP]
                .map(|one| self.has(one));
        let unit = if self.has(Self::BEYOND_NANOSECONDS) {
            TimeUnit::Microsecond
        } else {
            TimeUnit::Nanosecond
        };
        Verdict::Typed(match (date, time, local, zoned) {
            (false, true, false, false) => DataType::Time64(TimeUnit::Nanosecond),
            (_, true, ..) => return Verdict::Mixed,
            _ if self.is_in_doubt() => return Verdict::Unsettled,
            (true, _, false, false) => DataType::Date32,
            _ if self.has(Self::BEYOND_NANOSECONDS | Self::BELOW_MICROSECONDS) => {
                return Verdict::Mixed;
            }
            (_, _, true, false) => DataType::Timestamp(unit, None),
            (false, _, false, true) => DataType::Timestamp(unit, Some("+00:00".into())),
            _ => return Verdict::Mixed,
        })
    }
}

/// One date, time of day, or both.
#[derive(Debug, Clone, Copy)]
pub(super) struct Moment {
    /// The days since 1970 if the day comes first, and if the month does.
    days: [Option<i32>; 2],
    /// The nanoseconds since midnight.
    time: Option<i64>,
    /// The seconds that its zone is ahead of UTC.
    offset: Option<i32>,
    spelling: u16,
}

/// The days since 1970 of a date up to the year 9999, if there is such a date.
#[inline(always)]
fn days(year: u32, month: u32, day: u32) -> Option<i32> {
    /// The length of each month in a usual year, and the days from the first of March to its start.
    const MONTHS: [(u32, u32); 12] = [
        (31, 306),
        (28, 337),
        (31, 0),
        (30, 31),
        (31, 61),
        (30, 92),
        (31, 122),
        (31, 153),
        (30, 184),
        (31, 214),
        (30, 245),
        (31, 275),
    ];
    /// The days from the first of March of the year -400 to 1970.
    const BEFORE: i32 = 865_565;
    let &(length, since_march) = MONTHS.get((month as usize).wrapping_sub(1))?;
    let is_leap = || year.is_multiple_of(if year.is_multiple_of(100) { 400 } else { 4 });
    if !((1..=length).contains(&day) || (month == 2 && day == 29 && is_leap())) {
        return None;
    }
    // Years that start in March end with their leap days.
    let years = year + 400 - u32::from(month < 3);
    let leap_days = years / 4 - years / 100 + years / 400;
    Some((365 * years + leap_days + since_march + day - 1) as i32 - BEFORE)
}

impl Moment {
    fn on(days: [Option<i32>; 2], spelling: u16) -> Self {
        Self { days, time: None, offset: None, spelling }
    }

    pub fn parse(text: &str, formats: &[DateFormat]) -> Option<Self> {
        let usual = || {
            let mut cursor = Cursor(text.as_bytes());
            cursor.date()?.with_time(cursor)
        };
        let given = formats.iter().find_map(|format| format.parse(text));
        given.or_else(usual).or_else(|| Self::time_of_day(text)).or_else(|| Self::rare_iso(text))
    }

    /// A shortcut past [`Self::parse`] without formats, for what starts like `2024-01-31`.
    #[inline(always)]
    pub fn iso(text: &[u8]) -> Option<Self> {
        let [a, b, c, d, b'-', e, f, b'-', g, h, ref rest @ ..] = *text else { return None };
        let digits = [a, b, c, d, e, f, g, h].map(|byte| byte.wrapping_sub(b'0'));
        if digits.iter().fold(false, |is_other, &digit| is_other | (digit > 9)) {
            return None;
        }
        let [a, b, c, d, e, f, g, h] = digits.map(u32::from);
        let day = days(1000 * a + 100 * b + 10 * c + d, 10 * e + f, 10 * g + h)?;
        let date = Self::on([Some(day); 2], 0);
        if rest.is_empty() { Some(date) } else { date.with_time(Cursor(rest)) }
    }

    /// It needs seconds or AM or PM, since `3:16` is as often a score, a verse or a duration.
    fn time_of_day(text: &str) -> Option<Self> {
        let mut cursor = Cursor(text.as_bytes());
        let (time, _) = cursor.time().filter(|_| text.len() > "00:00".len())?;
        cursor
            .0
            .is_empty()
            .then_some(Self { time: Some(time), ..Self::on([None; 2], Traits::NOT_ISO) })
    }

    /// What else Arrow takes for ISO 8601, such as a leap second or the name of a zone.
    fn rare_iso(text: &str) -> Option<Self> {
        let [_, _, _, _, b'-', _, _, b'-', _, _, time @ ..] = text.as_bytes() else { return None };
        let nanos = string_to_timestamp_nanos(text).ok()?;
        let offset = time.iter().any(|byte| b"Zz+-".contains(byte)).then_some(0);
        let days = [Some(nanos.div_euclid(DAY) as i32); 2];
        Some(Self { days, time: Some(nanos.rem_euclid(DAY)), offset, spelling: 0 })
    }

    /// This date, at the time that is all of `rest`.
    #[inline]
    fn with_time(mut self, mut rest: Cursor) -> Option<Self> {
        if rest.0.is_empty() {
            return Some(self);
        }
        rest.eat(b",");
        rest.eat(b"T t").then_some(())?;
        let (time, spelling) = rest.time()?;
        self.time = Some(time);
        self.spelling |= spelling;
        if !rest.0.is_empty() {
            self.offset = Some(rest.zone()?);
        }
        rest.0.is_empty().then_some(self)
    }

    #[inline(always)]
    pub fn traits(self) -> Traits {
        let flag = |is: bool, flag: u16| if is { flag } else { 0 };
        let Some(day) = self.days[0].or(self.days[1]) else {
            return Traits(self.spelling | Traits::TIME);
        };
        let kind = match (self.time, self.offset) {
            (None, _) => Traits::DATE,
            (_, None) => Traits::LOCAL_TIMESTAMP,
            _ => Traits::ZONED_TIMESTAMP,
        };
        Traits(
            self.spelling
                | kind
                | flag(self.days[0].is_none(), Traits::NOT_DAY_FIRST)
                | flag(self.days[1].is_none(), Traits::NOT_MONTH_FIRST)
                | flag(self.days[0] != self.days[1], Traits::ORDER_MATTERS)
                | flag(day.abs() > NANOSECOND_DAYS, Traits::BEYOND_NANOSECONDS)
                | flag(self.time.is_some_and(|time| time % 1000 != 0), Traits::BELOW_MICROSECONDS),
        )
    }

    fn day(self, order: Option<Order>) -> Option<i32> {
        match order {
            _ if self.spelling & Traits::SHORT_YEAR != 0 => None,
            Some(Order::DayFirst) => self.days[0],
            Some(Order::MonthFirst) => self.days[1],
            None => self.days[0].filter(|_| self.days[0] == self.days[1]),
        }
    }

    #[inline]
    pub fn as_date(self, order: Option<Order>) -> Option<i32> {
        self.day(order).filter(|_| self.time.unwrap_or(0) == 0 && self.offset.unwrap_or(0) == 0)
    }

    pub fn as_time(self) -> Option<i64> {
        self.time.filter(|_| self.days == [None; 2])
    }

    pub fn is_zoned(self) -> bool {
        self.offset.is_some()
    }

    /// The number of `unit` since 1970 in UTC, if that is exact and fits.
    #[inline]
    pub fn as_timestamp(self, order: Option<Order>, unit: TimeUnit) -> Option<i64> {
        let nanos = self.time.unwrap_or(0) - i64::from(self.offset.unwrap_or(0)) * SECOND;
        let (within_day, per_day) = match unit {
            TimeUnit::Nanosecond => (nanos, DAY),
            TimeUnit::Microsecond if nanos % 1000 == 0 => (nanos / 1000, DAY / 1000),
            TimeUnit::Millisecond if nanos % 1_000_000 == 0 => (nanos / 1_000_000, DAY / 1_000_000),
            TimeUnit::Second if nanos % SECOND == 0 => (nanos / SECOND, DAY / SECOND),
            _ => return None,
        };
        i64::from(self.day(order)?).checked_mul(per_day)?.checked_add(within_day)
    }
}

/// What is left of a cell.
#[derive(Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    /// Takes one byte if it is among `any`.
    #[inline(always)]
    fn eat(&mut self, any: &[u8]) -> bool {
        let found = self.0.first().is_some_and(|byte| any.iter().any(|one| one == byte));
        self.0 = &self.0[usize::from(found)..];
        found
    }

    /// Takes one to `most` digits, and gives their value and their number.
    #[inline(always)]
    fn digits(&mut self, most: usize) -> Option<(u32, usize)> {
        let mut value = 0;
        let mut length = 0;
        while length < most
            && let Some(digit @ b'0'..=b'9') = self.0.get(length)
        {
            value = 10 * value + u32::from(digit - b'0');
            length += 1;
        }
        self.0 = &self.0[length..];
        (length > 0).then_some((value, length))
    }

    #[inline(always)]
    fn two_digits(&mut self) -> Option<u32> {
        let [tens @ b'0'..=b'9', ones @ b'0'..=b'9', rest @ ..] = self.0 else { return None };
        self.0 = rest;
        Some(u32::from(10 * (tens - b'0') + (ones - b'0')))
    }

    /// Takes an English name, whole or shortened to three or four letters, and gives its number.
    fn name(&mut self, names: &[&str]) -> Option<u32> {
        let (word, rest) =
            self.0.split_at(self.0.iter().take_while(|byte| byte.is_ascii_alphabetic()).count());
        let matches = |name: &&str| {
            [3, 4, name.len()].contains(&word.len())
                && name
                    .as_bytes()
                    .get(..word.len())
                    .is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        let number = names.iter().position(matches)? as u32 + 1;
        self.0 = rest;
        self.eat(b".");
        Some(number)
    }

    fn month(&mut self) -> Option<u32> {
        self.name(&[
            "January",
            "February",
            "March",
            "April",
            "May",
            "June",
            "July",
            "August",
            "September",
            "October",
            "November",
            "December",
        ])
    }

    #[inline]
    fn date(&mut self) -> Option<Moment> {
        let start = *self;
        self.numeric_date().or_else(|| {
            *self = start;
            self.date_with_names()
        })
    }

    /// `2024-01-31`, `2024/1/31`, `31.01.2024` or `1/31/24`.
    #[inline]
    fn numeric_date(&mut self) -> Option<Moment> {
        let (first, first_length) = self.digits(4)?;
        let separator = *self.0.first().filter(|byte| matches!(byte, b'-' | b'/' | b'.'))?;
        self.eat(&[separator]);
        let (second, second_length) = self.digits(2)?;
        self.eat(&[separator]).then_some(())?;
        let (third, third_length) = self.digits(4)?;
        let either_order = |year| [days(year, second, first), days(year, first, second)];
        let moment = match (first_length, second_length, third_length, separator) {
            (4, 2, 2, b'-') => Moment::on([days(first, second, third); 2], 0),
            (4, 2, 2, _) if first >= 1000 => {
                Moment::on([days(first, second, third); 2], Traits::NOT_ISO | Traits::NO_HYPHENS)
            }
            // `2024.1.2` is more often a version.
            (4, _, 1 | 2, b'-' | b'/') if first >= 1000 => {
                Moment::on([days(first, second, third); 2], Traits::UNUSUAL)
            }
            (1 | 2, _, 4, _) if third >= 1000 => Moment::on(either_order(third), Traits::UNUSUAL),
            (1 | 2, _, 2, b'/') | (2, 2, 2, b'.') => {
                Moment::on(either_order(2000 + third), Traits::UNUSUAL | Traits::SHORT_YEAR)
            }
            _ => return None,
        };
        (moment.days != [None; 2]).then_some(moment)
    }

    /// `31 Jan 2024`, `31-JAN-24`, `January 31st, 2024` or `Wed, 31 Jan 2024`.
    fn date_with_names(&mut self) -> Option<Moment> {
        if self
            .name(&["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])
            .is_some()
        {
            self.gap();
        }
        let (day, month) = match self.month() {
            Some(month) => (self.gap().day()?, month),
            None => (self.day()?, self.gap().month()?),
        };
        let (days, spelling) = match self.gap().digits(4)? {
            (year, 4) => (days(year, month, day)?, Traits::UNUSUAL),
            (year, 2) => (days(2000 + year, month, day)?, Traits::UNUSUAL | Traits::SHORT_YEAR),
            _ => return None,
        };
        Some(Moment::on([Some(days); 2], spelling))
    }

    fn day(&mut self) -> Option<u32> {
        let (day, _) = self.digits(2)?;
        let mut suffixes = [b"st", b"nd", b"rd", b"th"].into_iter();
        self.0 = suffixes.find_map(|suffix| self.0.strip_prefix(suffix)).unwrap_or(self.0);
        (!self.0.first().is_some_and(u8::is_ascii_digit)).then_some(day)
    }

    fn gap(&mut self) -> &mut Self {
        self.eat(b",.-/");
        while self.eat(b" ") {}
        self
    }

    /// `9:05`, `09:05:07.25` or `9:05 PM`, in nanoseconds, and how it is spelled.
    #[inline]
    fn time(&mut self) -> Option<(i64, u16)> {
        let (mut hour, hour_length) = self.digits(2)?;
        let mut spelling = if hour_length == 2 { 0 } else { Traits::UNUSUAL };
        self.eat(b":").then_some(())?;
        let minute = self.two_digits()?;
        let mut second = 0;
        let mut nanos = 0;
        if self.eat(b":") {
            second = self.two_digits()?;
            if self.eat(b".,") {
                let (fraction, length) = self.digits(9)?;
                nanos = fraction * 10_u32.pow(9 - length as u32);
            }
        } else {
            spelling |= Traits::NOT_ISO;
        }
        // Recent systems put a narrow space before AM and PM.
        let rest = self.0.strip_prefix("\u{202f}".as_bytes()).unwrap_or(self.0.trim_ascii_start());
        if let [half @ (b'A' | b'a' | b'P' | b'p'), b'M' | b'm', rest @ ..] = rest {
            (1..=12).contains(&hour).then_some(())?;
            hour = hour % 12 + if half.eq_ignore_ascii_case(&b'p') { 12 } else { 0 };
            self.0 = rest;
            spelling = Traits::UNUSUAL;
        }
        (hour < 24 && minute < 60 && second < 60).then(|| {
            (i64::from(3600 * hour + 60 * minute + second) * SECOND + i64::from(nanos), spelling)
        })
    }

    /// `Z`, ` UTC`, `+02`, `+0200` or ` +02:00`, in seconds.
    fn zone(&mut self) -> Option<i32> {
        self.eat(b" ");
        if matches!(self.0, b"Z" | b"z" | b"UTC" | b"GMT") {
            self.0 = &[];
            return Some(0);
        }
        let sign = if self.eat(b"+") { 1 } else { self.eat(b"-").then_some(-1)? };
        let hours = self.two_digits()?;
        let minutes = if self.eat(b":") || !self.0.is_empty() { self.two_digits()? } else { 0 };
        (hours < 24 && minutes < 60).then_some(sign * (3600 * hours + 60 * minutes) as i32)
    }
}

#[cfg(test)]
mod tests {
    use chrono::NaiveDate;

    use super::*;

    #[test]
    fn days_are_those_of_the_calendar() {
        for year in (0..=9999).filter(|year| year % 50 < 5 || *year == 9999) {
            for (month, day) in (0..=13).flat_map(|month| (0..=32).map(move |day| (month, day))) {
                let date = NaiveDate::from_ymd_opt(year as i32, month, day);
                assert_eq!(
                    days(year, month, day),
                    date.map(|date| date.num_days_from_ce() - EPOCH)
                );
            }
        }
    }

    #[test]
    fn the_shortcut_reads_what_the_full_rule_reads() {
        let mut shortcuts = 0;
        for text in ["2024-02-29", "0001-12-31T23:59:59.5Z", "2300-01-01 9:05 PM -02:30"] {
            for (at, other) in (0..text.len())
                .flat_map(|at| ["", "0", "9", " ", "/", ":"].map(|other| (at, other)))
            {
                let text = [&text[..at], other, &text[at + 1..]].concat();
                let Some(moment) = Moment::iso(text.as_bytes()) else { continue };
                assert_eq!(
                    format!("{:?}", Some(moment)),
                    format!("{:?}", Moment::parse(text.trim(), &[]))
                );
                shortcuts += 1;
            }
        }
        assert!(shortcuts > 50, "{shortcuts}");
    }
}
