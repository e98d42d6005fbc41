"""The observer gain that leaves an attacker the least room, within an H-infinity limit."""
