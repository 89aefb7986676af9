"""The release in the forms that other systems take: SDMX, and a database table."""
