//! One pass of the auditor over the logs: from height 1 or a checkpoint, to their end or the next
//! checkpoint. The final audit and the running audit differ in nothing else.

use amp::{codec, types::Height};
use amp_nodes::store::StoreError;
use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    assumptions::Assumptions,
    checkpoint::Checkpoint,
    checks::Checker,
    input::AuditInput,
    properties::PROPERTIES,
    property::Property,
    reader::{ChainReader, Goal, SavedReader},
    report::{Audit, Tally},
};

#[derive(BorshSerialize, BorshDeserialize)]
struct Saved {
    reader: SavedReader,
    /// By name, each property's count and what it remembers.
    properties: Vec<(String, Tally, Vec<u8>)>,
}

#[derive(Debug, thiserror::Error)]
enum PassError {
    #[error("the auditor missed heights, which are gone: {0}")]
    Missed(StoreError),
    #[error("the auditor missed height {0}: no correct validator's log has it")]
    Gap(Height),
    #[error("a log cannot be read: {0}")]
    Unread(StoreError),
    #[error("the auditor's checkpoint cannot be read: {0}")]
    Checkpoint(#[from] codec::DecodeError),
}

impl From<StoreError> for PassError {
    fn from(cause: StoreError) -> Self {
        match cause {
            StoreError::Missing { .. } => Self::Missed(cause),
            _ => Self::Unread(cause),
        }
    }
}

/// What a pass has come to.
pub struct Pass {
    properties: Vec<(Box<dyn Property>, Tally)>,
    /// The first height that it read, and the last that has a block.
    heights: (Height, Height),
    /// Why it did not get to its goal.
    unread: Option<String>,
    /// It is there if the goal was a checkpoint, and nothing is wrong up to it.
    pub checkpoint: Option<Checkpoint>,
}

impl Pass {
    pub fn run(input: &AuditInput, from: Option<&Checkpoint>, goal: Goal) -> Self {
        let hopeful = Assumptions::prove(input, |it| {
            Self::run_with(Checker::new(input, Some(it)), from, goal)
        });
        hopeful.unwrap_or_else(|| Self::run_with(Checker::new(input, None), from, goal))
    }

    fn run_with(checker: Checker, from: Option<&Checkpoint>, goal: Goal) -> Self {
        let properties =
            PROPERTIES.iter().map(|kind| ((kind.create)(), Tally::default())).collect();
        let start: Height = from.map_or(0, |it| it.height);
        let mut this =
            Self { properties, heights: (start + 1, start), unread: None, checkpoint: None };
        this.unread = this.read(checker, from, goal).err().map(|cause| cause.to_string());
        this
    }

    fn read(
        &mut self,
        checker: Checker,
        from: Option<&Checkpoint>,
        goal: Goal,
    ) -> Result<(), PassError> {
        let saved: Option<Saved> = from.map(|it| codec::decode(&it.state)).transpose()?;
        let (saved_reader, saved) = saved.map(|it| (it.reader, it.properties)).unwrap_or_default();
        let mut reader = ChainReader::open(checker, saved_reader, goal)?;
        for (name, counted, remembered) in saved {
            let place = PROPERTIES.iter().position(|kind| kind.name == name);
            if let Some((property, tally)) = place.map(|place| &mut self.properties[place]) {
                property.resume(&remembered, &reader)?;
                *tally = counted;
            }
        }
        while let Some(records) = reader.next_height()? {
            let mut properties = self.properties.iter_mut();
            properties
                .try_for_each(|(property, tally)| property.visit(&records, &reader, tally))?;
            self.heights.1 =
                if records.blocks.is_empty() { self.heights.1 } else { records.height };
            reader.append_to_chain(records)?;
        }
        if reader.has_skipped_heights() {
            return Err(PassError::Gap(self.heights.1 + 1));
        }
        self.properties
            .iter_mut()
            .try_for_each(|(property, tally)| property.finish(&reader, tally))?;
        let is_clean = self.violations().is_empty() && self.obstacle().is_none();
        if is_clean && [self.heights.1, reader.chain.height].map(Goal::Checkpoint) == [goal; 2] {
            self.checkpoint = Some(self.save(reader)?);
        }
        Ok(())
    }

    fn save(&mut self, reader: ChainReader) -> Result<Checkpoint, StoreError> {
        let (chain_id, height) = (reader.input.genesis.chain_id, reader.chain.height);
        let journal = &reader.input.journal;
        let unread = journal
            .faulty
            .iter()
            .copied()
            .filter(|it| !journal.is_read_past(*it, height))
            .collect();
        let named = PROPERTIES.iter().zip(&mut self.properties);
        let properties =
            named.map(|(kind, (it, tally))| (kind.name.into(), std::mem::take(tally), it.save()));
        let saved = Saved { properties: properties.collect(), reader: reader.save()? };
        let (offsets, state) = (saved.reader.offsets(), codec::encode(&saved).into());
        Ok(Checkpoint { chain_id, height, unread, offsets, state })
    }

    /// The properties that are violated, each with its first violation.
    pub fn violations(&self) -> Vec<(&'static str, String)> {
        let named = PROPERTIES.iter().zip(&self.properties);
        named
            .filter_map(|(kind, it)| Some((kind.name, it.1.first_violation()?.message.clone())))
            .collect()
    }

    /// The last height that has a block.
    pub fn height(&self) -> Height {
        self.heights.1
    }

    /// What kept it from judging all that it should have.
    pub fn obstacle(&self) -> Option<&String> {
        self.unread.iter().chain(self.properties.iter().flat_map(|it| &it.1.obstacle)).next()
    }

    pub fn into_audit(self, input: &AuditInput) -> Audit {
        let tallies = PROPERTIES.iter().zip(self.properties).map(|(kind, it)| (kind.name, it.1));
        Audit::new(tallies, self.heights, self.unread, &input.journal)
    }
}
