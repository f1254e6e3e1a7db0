"""Files to ticks to bars: dialects, vendor layouts, time stamps and the calendar grid."""
