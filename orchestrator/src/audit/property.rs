//! What an audited property implements.

use amp::codec::DecodeError;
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

    /// Runs after the last height of a pass. What it reads of a node's logs is the part that the
    /// reader gives it, so that no record is judged by two passes.
    fn finish(&mut self, _reader: &ChainReader, _tally: &mut Tally) -> Result<(), StoreError> {
        Ok(())
    }

    /// What it must remember for the next pass, once this one is finished.
    fn save(&self) -> Vec<u8> {
        Vec::new()
    }

    /// Takes what [`Property::save`] gave, before the first height of a pass.
    fn resume(&mut self, _saved: &[u8], _reader: &ChainReader) -> Result<(), DecodeError> {
        Ok(())
    }
}

/// Implements `save` and `resume` for a property that is all of what it must remember.
macro_rules! saves_itself {
    () => {
        fn save(&self) -> Vec<u8> {
            amp::codec::encode(self)
        }

        fn resume(&mut self, saved: &[u8], _: &ChainReader) -> Result<(), amp::codec::DecodeError> {
            amp::codec::decode(saved).map(|it| *self = it)
        }
    };
}
pub(super) use saves_itself;
