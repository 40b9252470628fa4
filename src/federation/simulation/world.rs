//! One run: at each tick, one of its managers, transactions or delayed requests takes a step.

use std::collections::BTreeSet;
use std::time::Duration;

use super::groups::{Groups, Work};
use super::history::Actor;
use super::site::{KEYS, Kind, Site, State};
use crate::federation::Outcome;
use crate::federation::admission::{Access, Id, Node, Reply, Request, Status};
use crate::federation::commit::{Answer, Commit, Role, Step};

/// In the order in which a manager visits them.
const SITES: [Kind; 4] = [Kind::Certifying, Kind::Locking, Kind::Optimistic, Kind::Optimistic];
const MANAGERS: u32 = 3;
const GLOBALS: usize = 14;
const LOCALS: u32 = 80;
const TICK: Duration = Duration::from_millis(2);
/// Faults stop here, and everything must then finish.
const CALM: Duration = Duration::from_secs(8);
const END: Duration = Duration::from_secs(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Guard {
    Ordered,
    Admitted,
    None,
}

enum Phase {
    New,
    Admitting,
    /// How many parts have begun.
    Beginning(usize),
    Committing(Commit),
    Done,
}

struct Global {
    home: usize,
    slowness: u32,
    work: Vec<Work>,
    phase: Phase,
    attempt: Actor,
    admission: Option<Id>,
    /// Whether its decision is a record in the journal.
    asked_journal: bool,
}

enum Call {
    Sent(u32, Request),
    Answered(u32, Result<Reply, String>),
}

struct Manager {
    /// `None` from a crash until recovery.
    node: Option<Node>,
    call: Option<Call>,
    stalled_until: Duration,
}

pub(super) struct World {
    pub(super) sites: Vec<Site>,
    pub(super) recovered: u32,
    pub(super) lapses: u32,
    seed: u64,
    dice: fastrand::Rng,
    guard: Guard,
    now: Duration,
    managers: Vec<Manager>,
    globals: Vec<Global>,
    locals: Vec<(usize, Actor)>,
    issued: (u32, u32),
    journal: BTreeSet<Actor>,
    groups: Groups,
    /// Requests whose senders have given up, and which may still arrive.
    stray_messages: Vec<(u32, Request)>,
    stray_steps: Vec<(usize, Actor, Step)>,
}

impl World {
    pub(super) fn run(seed: u64, guard: Guard) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let manager = |id| Manager {
            node: Some(Node::new(id, 0, 0..MANAGERS)),
            call: None,
            stalled_until: Duration::ZERO,
        };
        let mut world = Self {
            sites: SITES.map(Site::new).into(),
            recovered: 0,
            lapses: 0,
            seed,
            guard,
            now: Duration::ZERO,
            managers: (0..MANAGERS).map(manager).collect(),
            globals: (0..GLOBALS).map(|_| Global::random(&mut dice)).collect(),
            dice,
            locals: Vec::new(),
            issued: (0, 0),
            journal: BTreeSet::new(),
            groups: Groups::default(),
            stray_messages: Vec::new(),
            stray_steps: Vec::new(),
        };
        while !world.locals.is_empty()
            || world.globals.iter().any(|g| !matches!(g.phase, Phase::Done))
        {
            assert!(world.now < END, "seed {seed}: not every transaction finishes");
            world.tick();
        }
        assert!(world.sites.iter().all(Site::is_idle), "seed {seed}: something is left at a site");
        world
    }

    fn fault(&mut self, odds: u32) -> bool {
        self.now < CALM && self.dice.u32(..odds) == 0
    }

    fn tick(&mut self) {
        self.now += TICK;
        let (manager, global) =
            (self.dice.usize(..self.managers.len()), self.dice.usize(..GLOBALS));
        match self.dice.u32(..20) {
            0..8 => self.step_global(global),
            8..18 => self.step_manager(manager),
            18 => self.step_local(),
            _ if self.fault(60) => self.crash(manager),
            _ => self.deliver_strays(),
        }
    }

    fn step_local(&mut self) {
        if !self.locals.is_empty() && self.dice.bool() {
            let (site, actor) = self.locals.swap_remove(self.dice.usize(..self.locals.len()));
            self.sites[site].commit(actor, false);
        } else if self.issued.1 < LOCALS {
            self.issued.1 += 1;
            let (site, actor) = (self.dice.usize(..SITES.len()), Actor::Local(self.issued.1));
            let (read, write) = (self.dice.usize(..KEYS), self.dice.usize(..KEYS));
            if self.sites[site].begin(actor, &[read], &[write], false) {
                self.locals.push((site, actor));
            }
        }
    }

    fn deliver_strays(&mut self) {
        if self.dice.u32(..4) == 0
            && let Some((to, request)) = self.stray_messages.pop()
        {
            let _ = self.deliver(to, &request);
        }
        if self.dice.u32(..4) == 0
            && let Some((site, actor, step)) = self.stray_steps.pop()
        {
            self.apply(site, actor, step);
        }
    }

    fn deliver(&mut self, to: u32, request: &Request) -> Result<Reply, String> {
        let reply =
            self.managers[to as usize].node.as_mut().ok_or("down")?.answer(request, self.now);
        self.lapses += u32::from(matches!(reply, Reply::Lapsed));
        Ok(reply)
    }

    fn step_manager(&mut self, index: usize) {
        if self.fault(300) {
            self.managers[index].stalled_until =
                self.now + Duration::from_millis(self.dice.u64(..2500));
        }
        let manager = &mut self.managers[index];
        if self.now < manager.stalled_until {
            return;
        }
        let Some(node) = &mut manager.node else { return self.recover(index) };
        self.managers[index].call = match manager.call.take() {
            None => node.poll(self.now).map(|(to, request)| Call::Sent(to, request)),
            Some(Call::Answered(from, reply)) => {
                node.receive(from, reply);
                None
            }
            Some(Call::Sent(to, request)) if self.fault(100) => {
                self.stray_messages.push((to, request));
                Some(Call::Answered(to, Err("timed out".to_owned())))
            }
            Some(Call::Sent(to, request)) => Some(Call::Answered(to, self.deliver(to, &request))),
        };
    }

    fn crash(&mut self, index: usize) {
        let manager = &mut self.managers[index];
        manager.node = None;
        manager.stalled_until = self.now + Duration::from_millis(self.dice.u64(..300));
        if let Some(Call::Sent(to, request)) = manager.call.take() {
            self.stray_messages.push((to, request));
        }
        for global in
            (0..GLOBALS).filter(|&global| self.globals[global].home == index).collect::<Vec<_>>()
        {
            self.drop_open_parts(global);
        }
    }

    /// By the rule of the real recovery: fence, then commit what has a record or a marker.
    fn recover(&mut self, home: usize) {
        for index in 0..GLOBALS {
            let Global { attempt, ref phase, .. } = self.globals[index];
            if self.globals[index].home != home || matches!(phase, Phase::New | Phase::Done) {
                continue;
            }
            self.groups.finish(index);
            if matches!(phase, Phase::Admitting) {
                self.globals[index].phase = Phase::New;
                continue;
            }
            let reported =
                if let Phase::Committing(commit) = phase { commit.outcome() } else { None };
            (0..SITES.len()).for_each(|site| self.fence(site, attempt));
            let commit = self.journal.contains(&attempt)
                || self.sites.iter().any(|site| site.markers.contains(&attempt));
            for part in 0..self.globals[index].work.len() {
                let Work { site, ref writes, .. } = self.globals[index].work[part];
                self.recovered +=
                    u32::from(self.sites[site].state(attempt) == Some(State::Prepared));
                self.apply(
                    site,
                    attempt,
                    Step::Resolve { part, commit: commit && !writes.is_empty() },
                );
            }
            self.globals[index].admission = None;
            self.conclude(index, reported.unwrap_or(Outcome::Unknown), Phase::New);
        }
        self.managers[home].node = Some(Node::new(home as u32, self.dice.u64(..), 0..MANAGERS));
    }

    fn step_global(&mut self, index: usize) {
        let global = &mut self.globals[index];
        let Some(node) = &mut self.managers[global.home].node else { return };
        match &global.phase {
            // Arrivals are spread out, so that newcomers meet groups that have partly finished.
            Phase::New if self.dice.u32(..4) > 0 => {}
            Phase::New => {
                let submit = || node.submit(global.work.iter().map(Work::access).collect());
                global.admission = (self.guard == Guard::Admitted).then(submit);
                global.phase = Phase::Admitting;
            }
            Phase::Admitting => match global.admission.map(|id| (id, node.status(id))) {
                Some((_, Status::Waiting)) => {}
                Some((id, Status::Failed(..))) => {
                    node.finish(id);
                    global.phase = Phase::New;
                }
                _ => {
                    let allowed =
                        self.guard != Guard::Admitted || self.groups.start(index, &global.work);
                    assert!(allowed, "seed {}: a group has links at two sites", self.seed);
                    self.issued.0 += 1;
                    (global.phase, global.attempt) =
                        (Phase::Beginning(0), Actor::Global(self.issued.0));
                }
            },
            // Some are slow, so that others begin and end within them.
            Phase::Beginning(_) if self.dice.u32(..global.slowness) > 0 => {}
            &Phase::Beginning(begun) => {
                let ordered = self.guard == Guard::Ordered && global.work.len() > 1;
                global.phase = match global.work.get(begun) {
                    Some(Work { site, reads, writes }) => {
                        let began = self.sites[*site].begin(global.attempt, reads, writes, ordered);
                        Phase::Beginning(begun + usize::from(began))
                    }
                    None => Phase::Committing(Commit::new(
                        global.work.iter().map(Work::role).collect(),
                        ordered,
                    )),
                };
            }
            Phase::Committing(commit) => match (commit.step(), commit.outcome()) {
                (Some(step), _) => self.step_commit(index, step),
                (None, Some(outcome)) if commit.is_settled() => {
                    self.conclude(index, outcome, Phase::Admitting);
                }
                // Its journal has failed.
                (None, _) => self.crash(self.globals[index].home),
            },
            Phase::Done => {}
        }
    }

    fn step_commit(&mut self, index: usize, step: Step) {
        let attempt = self.globals[index].attempt;
        let site = step.part().map_or(0, |part| self.globals[index].work[part].site);
        self.globals[index].asked_journal |= step == Step::Record;
        let recorded = self.globals[index].asked_journal;
        let answer = match (self.fault(25), step) {
            (false, _) => self.apply(site, attempt, step),
            (true, Step::Prepare(_) | Step::CommitLast { .. }) => {
                self.stray_steps.push((site, attempt, step));
                Answer::Unknown
            }
            (true, _) => {
                if self.dice.bool() {
                    self.apply(site, attempt, step);
                }
                Answer::Unknown
            }
        };
        let Phase::Committing(commit) = &mut self.globals[index].phase else { unreachable!() };
        commit.answer(answer);
        let stuck = commit.step().is_none() && !commit.is_settled();
        let journal_failed = commit.outcome() == Some(Outcome::Unknown) && recorded;
        assert!(!stuck || journal_failed, "seed {}: a part is left prepared", self.seed);
        if commit.outcome().is_some() {
            self.drop_open_parts(index);
        }
    }

    fn apply(&mut self, site: usize, attempt: Actor, step: Step) -> Answer {
        let done = match step {
            Step::Prepare(_) => self.sites[site].prepare(attempt),
            Step::CommitReader(_) => self.sites[site].commit(attempt, false),
            Step::CommitLast { marker, .. } => self.sites[site].commit(attempt, marker),
            Step::Record => self.journal.insert(attempt),
            Step::FindMarker(_) => self.sites[site].markers.contains(&attempt),
            Step::Fence(_) => {
                self.fence(site, attempt);
                true
            }
            Step::Resolve { part, commit } => {
                let global = self.globals.iter().find(|global| global.attempt == attempt);
                match global.is_some_and(|global| global.work[part].writes.is_empty()) {
                    true if self.sites[site].kind == Kind::Optimistic => {
                        self.sites[site].end_reader(attempt)
                    }
                    _ => self.sites[site].end(attempt, commit),
                }
                true
            }
        };
        if done { Answer::Yes } else { Answer::No }
    }

    fn fence(&mut self, site: usize, attempt: Actor) {
        let stray = self.stray_steps.iter().position(|stray| (stray.0, stray.1) == (site, attempt));
        match stray.map(|stray| self.stray_steps.remove(stray)) {
            Some((.., step)) if self.dice.bool() => drop(self.apply(site, attempt, step)),
            Some(_) => self.sites[site].end(attempt, false),
            None => {}
        }
    }

    fn drop_open_parts(&mut self, index: usize) {
        let attempt = self.globals[index].attempt;
        for (number, site) in self.sites.iter_mut().enumerate() {
            let busy = self.stray_steps.iter().any(|stray| (stray.0, stray.1) == (number, attempt));
            if site.state(attempt) == Some(State::Open) && !busy {
                site.end(attempt, false);
            }
        }
    }

    /// Checks that an attempt was atomic and as `reported`. If it did not commit it goes on to `retry`.
    fn conclude(&mut self, index: usize, reported: Outcome, retry: Phase) {
        let (global, seed) = (&mut self.globals[index], self.seed);
        let writers = global.work.iter().filter(|work| !work.writes.is_empty());
        let mut fates: BTreeSet<bool> = writers
            .map(|work| {
                matches!(self.sites[work.site].state(global.attempt), Some(State::Committed(_)))
            })
            .collect();
        fates.extend((reported != Outcome::Unknown).then_some(reported == Outcome::Committed));
        assert!(fates.len() <= 1, "seed {seed}: a commit was not atomic, or not as reported");
        if fates.contains(&true) {
            global.phase = Phase::Done;
            self.groups.finish(index);
            if let (Some(id), Some(node)) =
                (global.admission.take(), &mut self.managers[global.home].node)
            {
                node.finish(id);
            }
        } else {
            self.sites.iter_mut().for_each(|site| site.discount(global.attempt));
            global.phase = retry;
        }
    }
}

impl Global {
    fn random(dice: &mut fastrand::Rng) -> Self {
        let count = [1, 2, 2, 2, 2, 3][dice.usize(..6)];
        let mut sites = dice.choose_multiple(0..SITES.len(), count);
        sites.sort_unstable();
        let work = sites.into_iter().map(|site| {
            let (reads, writes) = [(1, 0), (2, 0), (0, 1), (1, 1)][dice.usize(..4)];
            let mut keys = |count| dice.choose_multiple(0..KEYS, count);
            Work { site, reads: keys(reads), writes: keys(writes) }
        });
        let work = work.collect();
        let home = dice.usize(..MANAGERS as usize);
        let slowness = [1, 1, 4, 16][dice.usize(..4)];
        Self {
            home,
            slowness,
            work,
            phase: Phase::New,
            attempt: Actor::Global(0),
            admission: None,
            asked_journal: false,
        }
    }
}

impl Work {
    fn access(&self) -> Access {
        let mut access = Access::new(&self.site.to_string(), true);
        access.reads = !self.reads.is_empty();
        if !self.writes.is_empty() {
            access.writes.extend(self.writes.iter().map(usize::to_string));
        }
        access
    }

    fn role(&self) -> Role {
        Role {
            writes: !self.writes.is_empty(),
            can_prepare: SITES[self.site] != Kind::Locking,
            optimistic: SITES[self.site] == Kind::Optimistic,
        }
    }
}
