"""Truth and predictions in, regions out. No model is called here."""
