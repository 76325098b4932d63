"""What matters, why a unit has its prediction, where acting pays most, and tests of whole terms."""
