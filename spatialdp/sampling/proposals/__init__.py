"""New labels, each offered to whichever score a move brings."""
