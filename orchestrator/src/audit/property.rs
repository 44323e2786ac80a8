//! What an audited property implements.

use amp_nodes::store::StoreError;

use super::{
    reader::{ChainReader, HeightRecords},
    report::Tally,
};

/// A property's entry in the list of those that are audited.
pub struct PropertyKind {
    /// What the report and a script's `violates` call it.
    pub name: &'static str,
    /// Whether it is guaranteed only within the fault budget. If not, it binds each correct node
    /// by itself, and no script may break it as a side effect of breaking another.
    pub needs_fault_budget: bool,
    pub create: fn() -> Box<dyn Property>,
}

pub trait Property {
    /// Sees each height in turn. The reader's memory of the chain does not include this height yet.
    fn visit(
        &mut self,
        _records: &HeightRecords,
        _reader: &ChainReader,
        _tally: &mut Tally,
    ) -> Result<(), StoreError> {
        Ok(())
    }

    /// Runs once, after the last height.
    fn finish(&mut self, _reader: &ChainReader, _tally: &mut Tally) -> Result<(), StoreError> {
        Ok(())
    }
}
