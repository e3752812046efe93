"""Getting trials onto Ray and training them there."""
