//! The inputs of the five transactions, drawn before the clock starts.

use fastrand::Rng;

use super::keys::{self, Place};
use super::random;
use super::rows::{DISTRICTS, ITEMS};

/// One transaction to run.
pub struct Request {
    /// The terminal's warehouse, and the district that it chose.
    pub place: Place,
    /// The time to store.
    pub time: u32,
    /// The rest.
    pub kind: Kind,
}

/// Which transaction, and its own inputs.
pub enum Kind {
    /// 45% of the mix. In 1% of these the last item does not exist.
    NewOrder { customer: u16, lines: Vec<Line> },
    /// 43%.
    Payment(Payment),
    /// 4%, read-only.
    OrderStatus(Who),
    /// 4%. It serves all ten districts in one transaction.
    Delivery { carrier: u8 },
    /// 4%, read-only.
    StockLevel { threshold: u16 },
}

/// One line of a new order.
pub struct Line {
    /// The item.
    pub item: u32,
    /// The warehouse that supplies it: another one for 1% of lines.
    pub supplier: u16,
    /// How many.
    pub quantity: u8,
}

/// The inputs of a payment.
pub struct Payment {
    /// The customer's district: in another warehouse for 15% of payments.
    pub home: Place,
    /// The customer.
    pub who: Who,
    /// The cents paid.
    pub amount: i64,
    /// The key of its row in the history.
    pub history: u64,
}

/// How a customer is named.
pub enum Who {
    /// By number, 40% of the time.
    Number(u16),
    /// By last name. Of those who have it, this means the middle one in order of first names.
    Name([u8; 16]),
}

/// A source of requests, bound to one warehouse.
pub struct Terminal {
    /// Its warehouse.
    pub warehouse: u16,
    /// How many warehouses there are.
    pub warehouses: u16,
    /// The district whose stock level it checks, which the specification keeps fixed.
    pub district: u8,
}

impl Terminal {
    /// Draws `count` requests. Each `series` may run only once on a database, and 0 is taken.
    pub fn draw(&self, series: u32, count: u32) -> Vec<Request> {
        let random = &mut Rng::with_seed(crate::key::scramble(series.into()));
        let request = |number| {
            let mut place = Place { warehouse: self.warehouse, district: random.u8(1..=DISTRICTS) };
            let kind = match random.u8(..100) {
                0..45 => self.new_order(random),
                45..88 => self.payment(random, place, keys::history(series, number)),
                88..92 => Kind::OrderStatus(who(random)),
                92..96 => Kind::Delivery { carrier: random.u8(1..=10) },
                _ => {
                    place.district = self.district;
                    Kind::StockLevel { threshold: random.u16(10..=20) }
                }
            };
            Request { place, time: number + 2, kind }
        };
        (0..count).map(request).collect()
    }

    fn new_order(&self, random: &mut Rng) -> Kind {
        let (count, rolls_back) = (random.u8(5..=15), random.u8(..100) == 0);
        let line = |number| Line {
            item: if rolls_back && number == count { ITEMS + 1 } else { random::item(random) },
            supplier: self.remote(random, 1).unwrap_or(self.warehouse),
            quantity: random.u8(1..=10),
        };
        let lines = (1..=count).map(line).collect();
        Kind::NewOrder { customer: random::customer(random), lines }
    }

    fn payment(&self, random: &mut Rng, place: Place, history: u64) -> Kind {
        let home = match self.remote(random, 15) {
            Some(warehouse) => Place { warehouse, district: random.u8(1..=DISTRICTS) },
            None => place,
        };
        Kind::Payment(Payment {
            home,
            who: who(random),
            amount: random.i64(100..=500_000),
            history,
        })
    }

    /// Another warehouse, this `percent` of the time and if there is one.
    fn remote(&self, random: &mut Rng, percent: u8) -> Option<u16> {
        (self.warehouses > 1 && random.u8(..100) < percent).then(|| {
            let other = random.u16(1..self.warehouses);
            other + u16::from(other >= self.warehouse)
        })
    }
}

fn who(random: &mut Rng) -> Who {
    if random.u8(..100) < 60 {
        Who::Name(random::last_name(random, random::RUNNING))
    } else {
        Who::Number(random::customer(random))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_come_in_the_specified_shares() {
        let requests = Terminal { warehouse: 2, warehouses: 3, district: 1 }.draw(1, 200_000);
        let [mut orders, mut rollbacks, mut lines_seen, mut remote_lines] = [0; 4];
        let [mut payments, mut remote_payments, mut by_name] = [0; 3];
        for request in &requests {
            match &request.kind {
                Kind::NewOrder { lines, .. } => {
                    orders += 1;
                    rollbacks += lines.iter().filter(|line| line.item > ITEMS).count();
                    lines_seen += lines.len();
                    remote_lines += lines.iter().filter(|line| line.supplier != 2).count();
                }
                Kind::Payment(payment) => {
                    payments += 1;
                    remote_payments += usize::from(payment.home.warehouse != 2);
                    by_name += usize::from(matches!(payment.who, Who::Name(_)));
                }
                _ => {}
            }
        }
        let percent = |part, whole| (100 * part + whole / 2) / whole;
        assert_eq!([orders, payments].map(|part| percent(part, requests.len())), [45, 43]);
        assert_eq!([percent(rollbacks, orders), percent(remote_lines, lines_seen)], [1, 1]);
        assert_eq!([remote_payments, by_name].map(|part| percent(part, payments)), [15, 60]);
    }
}
