"""Tables, figures and the report, made with pandas from frames of metrics. All private."""
