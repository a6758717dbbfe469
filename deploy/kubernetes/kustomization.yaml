# rollcall serve on Kubernetes 1.30 or later. See docs/deploy.md, which also makes the Secret.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rollcall
resources:
  - namespace.yaml
  - deployment.yaml
  - services.yaml
  - network-policy.yaml
  - disruption-budget.yaml
# The ConfigMap's name gets a hash of the settings, so a change to them replaces the pods.
configMapGenerator:
  - name: rollcall
    files:
      - settings.yaml
# Put your own image here.
images:
  - name: rollcall
    newName: rollcall
    newTag: latest
