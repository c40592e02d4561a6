{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "offbeat.metadata" (list . "" dict) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "offbeat.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: grpc}]
      from: {{- toYaml .Values.networkPolicy.clients | nindent 8 }}
    - ports: [{port: metrics}]
      from: {{- toYaml .Values.networkPolicy.scrapers | nindent 8 }}
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/instance: {{ .Release.Name | quote }}
              app.kubernetes.io/component: test
  egress: {{- toYaml .Values.networkPolicy.egress | nindent 4 }}
{{- end }}
