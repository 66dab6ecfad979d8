"""Problems whose exact posterior is known, and how far a calibration is from it."""
