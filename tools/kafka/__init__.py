"""A one-node Apache Kafka for development and tests, from its Maven artefacts."""
