apiVersion: v2
name: voltloop
description: Real-time voltage monitoring and control for distribution feeders, on an existing Kafka
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [kafka, power-systems, state-estimation, volt-var]
