# The accounts that dcoreset runs under, with the least rights. Once, in the namespace that you use:
#   kubectl apply -f kubernetes-role.yaml
# Nothing here must change.

# For the Pod of a DaskJob. It only looks, so that it can say why another Pod failed.
apiVersion: v1
kind: ServiceAccount
metadata: {name: dcoreset-job}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: dcoreset-look}
rules:
  - {apiGroups: [""], resources: [pods, events], verbs: [list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: dcoreset-look}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dcoreset-look}
subjects:
  - {kind: ServiceAccount, name: dcoreset-job}
  - {kind: ServiceAccount, name: dcoreset}
---
# For a Pod that runs dcoreset with --cluster. Whoever may create a DaskCluster can run any Pod in
# the namespace, so leave out the rest of this file if you only use the jobs.
apiVersion: v1
kind: ServiceAccount
metadata: {name: dcoreset}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: dcoreset-start}
rules:
  - {apiGroups: [kubernetes.dask.org], resources: [daskclusters], verbs: [create, get, delete]}
  - {apiGroups: [kubernetes.dask.org], resources: [daskworkergroups], verbs: [delete]}
  - {apiGroups: [""], resources: [pods, services], verbs: [get]}
  # Only from outside the cluster. Kubernetes asks for create as well since version 1.35.
  - {apiGroups: [""], resources: [services], verbs: [list]}
  - {apiGroups: [""], resources: [pods/portforward], verbs: [get, create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: dcoreset-start}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dcoreset-start}
subjects:
  - {kind: ServiceAccount, name: dcoreset}
