apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: aoisched
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: aoisched
