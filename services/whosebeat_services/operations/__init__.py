"""What operators do: backups, the doctor, dead letters, load tests, and work on folders of ECGs."""
